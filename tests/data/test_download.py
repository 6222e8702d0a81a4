import hashlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from epinet import EpinetError
from epinet.data import bonn, guinea_bissau
from epinet.data.download import Source
from tests.helpers import segments_of, zipped

SETS = {letter: np.random.default_rng(ord(letter)).integers(-99, 99, 300) for letter in bonn.SET_OF_LETTER}
GOOD = zipped({f"{letter}001.txt": "\n".join(map(str, values)) for letter, values in SETS.items()})
REPLIES = {
    "/good": GOOD,
    "/short": GOOD,
    "/altered": zipped({f"{letter}001.txt": "\n".join(map(str, values + 1)) for letter, values in SETS.items()}),
    "/html": b"<html>Prove that you are human</html>",
    "/people": b"subject.id,Group\n1,Control\n2,Epilepsy\n",
    "/signals": zipped({f"EEGs/signal-{n}.csv": "AF3\n" + "\n".join(map(str, SETS["ZS"[n - 1]])) for n in (1, 2)}),
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        self.send_response(200 if self.path in REPLIES else 404)
        body = REPLIES.get(self.path, b"")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[:100] if self.path == "/short" else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    local = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    local.asked, local.url = [], f"http://127.0.0.1:{local.server_port}"
    threading.Thread(target=local.serve_forever, args=(0.01,), daemon=True).start()
    hashes = {bonn.SET_OF_LETTER[k]: hashlib.sha256(v.astype("<i2").tobytes()).hexdigest() for k, v in SETS.items()}
    monkeypatch.setattr(bonn, "SAMPLE_SHA256", hashes)
    monkeypatch.setattr(bonn, "SOURCES", [])
    monkeypatch.setattr(guinea_bissau, "SOURCES", [])
    monkeypatch.delenv("EPINET_DATA", raising=False)
    monkeypatch.setenv("EPINET_OFFLINE", "0")
    monkeypatch.setenv("EPINET_CACHE", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield local
    local.shutdown()
    local.server_close()


def test_a_good_download_shows_the_terms_and_happens_once(server, capsys):
    bonn.SOURCES.append(Source({"bonn.zip": f"{server.url}/good"}, {"bonn.zip": hashlib.sha256(GOOD).hexdigest()}))
    for _ in range(2):
        assert segments_of("data=bonn").table["record"].tolist() == ["O001", "F001", "S001"]
    assert server.asked == ["/good"]
    assert "commercial and military use is prohibited" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("path", "sha256", "cause"),
    [
        ("/short", {}, "Error"),
        ("/good", {"a.zip": "0" * 64}, "wrong SHA-256"),
        ("/altered", {}, "wrong SHA-256"),
        ("/html", {}, "not a zip"),
        ("/gone", {}, "HTTPError"),
    ],
)
def test_a_bad_source_leaves_nothing_and_the_next_is_tried(server, tmp_path, path, sha256, cause):
    bonn.SOURCES.append(Source({"a.zip": server.url + path}, sha256))
    with pytest.raises(EpinetError, match=rf"(?s){cause}.*data\.root"):
        segments_of("data=bonn")
    assert not list(tmp_path.rglob("*.zip"))
    bonn.SOURCES.append(Source({"bonn.zip": f"{server.url}/good"}))
    assert len(segments_of("data=bonn").table) == 3


def test_offline_asks_no_server(server, monkeypatch):
    bonn.SOURCES.append(Source({"bonn.zip": f"{server.url}/good"}))
    monkeypatch.setenv("EPINET_OFFLINE", "1")
    with pytest.raises(EpinetError, match="EPINET_OFFLINE"):
        segments_of("data=bonn")
    assert server.asked == []


@pytest.mark.filterwarnings("ignore::epinet.EpinetWarning")
def test_guinea_bissau_is_downloaded_and_checked(server):
    for signals in ("html", "signals"):
        urls = {
            "metadata_guineabissau.csv": f"{server.url}/people",
            "EEGs_Guinea-Bissau.zip": f"{server.url}/{signals}",
        }
        guinea_bissau.SOURCES.append(Source(urls))
    segments = segments_of("data=guinea_bissau")
    assert (segments.task.positive, segments.table["subject"].tolist()) == ("Epilepsy", ["1", "2"])
