import pytest

from cbmframe.files import content, open_file, scratch, typed
from cbmframe.files.formats import clean_text, delimited


@pytest.fixture
def save(tmp_path):
    """Write text or bytes exactly as given, and return the path."""

    def write(data, name="table.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(data if isinstance(data, bytes) else data.encode(encoding))
        return path

    return write


@pytest.fixture
def as_large(monkeypatch):
    """Treat a file of a few hundred rows as one that is streamed in many blocks."""

    def switch():
        monkeypatch.setattr(content, "LARGE_BYTES", 1)
        monkeypatch.setattr(delimited, "CHUNK_CHARACTERS", 700)
        monkeypatch.setattr(typed, "LARGE_ROWS", 50)
        monkeypatch.setattr(clean_text, "CHUNK_BYTES", 900)
        monkeypatch.setattr(scratch, "HELD_CELLS", 0)

    return switch


@pytest.fixture(params=["small", "large"])
def either_size(request, as_large):
    if request.param == "large":
        as_large()


@pytest.fixture
def load(save):
    """The columns that an analysis would get from some text, as lists, and the notes."""

    def columns(data, numbers="y", labels="", **options):
        table = open_file(save(data) if isinstance(data, str | bytes) else data, options)
        frame = table.select(numbers.split(), labels.split()).lazy().collect()
        return frame.to_dict(as_series=False), " ".join(table.notes)

    return columns
