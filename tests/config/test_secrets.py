import json

import pytest

from rbfpipe.config.checks import parse_config
from rbfpipe.config.load import load
from rbfpipe.config.secrets import redact
from rbfpipe.errors import InputError


def job(path="a.csv", **sections):
    source = {"path": path, "coords": ["x", "y"], "values": ["z"]}
    return {"input": source, "grid": {"spacing": 1}, "output": {"path": "a.zarr"}} | sections


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("https://me:pw@example.org/a.csv", "https://***@example.org/a.csv"),
        ("ftp://me:p@w@example.org/a", "ftp://***@example.org/a"),
        ("s3://id:a/b+c@bucket/a", "s3://***@bucket/a"),
        (
            "cannot open 'https://example.org/a?sig=x&b=2': gone",
            "cannot open 'https://example.org/a?***': gone",
        ),
        ("https://example.org/a?opaque, then more", "https://example.org/a?***, then more"),
        ("zip://a.csv::az://box/a.zip?sv=1", "zip://a.csv::az://box/a.zip?***"),
    ],
)
def test_urls_lose_their_secrets(text, expected):
    assert redact(text) == expected == redact(expected)


@pytest.mark.parametrize("text", ["s3://b/day_??.csv", "/a/b@c?d=1", "tcp://host:8786", "http://host:80/a@b"])
def test_other_text_is_kept(text):
    assert redact(text) == text


def test_the_public_config_is_valid_json_without_secrets(monkeypatch):
    monkeypatch.setenv("SURVEY_TOKEN", "made-up-token-1")
    monkeypatch.setenv("SURVEY_DAY", "2024-01-02")
    settings = job(
        "https://me:made-up-2@example.org/${SURVEY_TOKEN}/${SURVEY_DAY}.csv?sig=made-up-3",
        output={"path": "s3://b/a.zarr", "storage_options": {"secret": "made-up-4"}},
        cluster={"options": {"job_script_prologue": ["made-up-5"], "security": object()}},
    )
    config = load(settings).config
    public = config.public()
    assert "made-up" not in json.dumps(public)
    assert public["input"]["path"] == ["https://***@example.org/***/2024-01-02.csv?***"]
    assert parse_config(public).grid == config.grid
    assert "made-up-4" not in repr(config)
    assert redact("denied for made-up-4") == "denied for ***"


@pytest.mark.parametrize(
    "sections",
    [
        {"output": {"path": "a", "storage_options": "made-up"}},
        {"output": {"path": "a", "storage_option": {"secret": "made-up"}}},
        {"output": [{"storage_options": {"secret": "made-up"}}]},
        {"output": {"path": "a", "mode": "https://me:made-up@example.org"}},
    ],
)
def test_errors_do_not_quote_secrets(sections):
    with pytest.raises(InputError) as caught:
        load(job(**sections))
    assert "made-up" not in str(caught.value)
