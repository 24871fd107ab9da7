"""What follows from estimates: intervals, resampling, tests and cautions."""
