"""The public model and result classes, which delegate."""
