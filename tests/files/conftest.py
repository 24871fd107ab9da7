import io
import warnings

import pytest

import odeformula as odf


@pytest.fixture(autouse=True)
def no_unexpected_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", odf.OdeformulaWarning)
        yield


@pytest.fixture(scope="session")
def read():
    """`odf.read` of a file's content."""

    def from_content(content, **options):
        raw = content.encode() if isinstance(content, str) else content
        return odf.read(io.BytesIO(raw), **options)

    return from_content
