"""The loader, on an invented file of the right shape. Downloads go to a loopback server."""

import gzip
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest

import fortproxy as fp
from fortproxy.datasets import _rhc, load_rhc

N = 40


@pytest.fixture
def raw(monkeypatch):
    monkeypatch.setattr(_rhc, "_N_PATIENTS", N)
    monkeypatch.setattr(_rhc, "_N_TREATED", N // 2)
    rng, columns = np.random.default_rng(0), {}
    for name in _rhc._COLUMNS:
        if name in _rhc._LEVELS:
            columns[name] = np.resize(_rhc._LEVELS[name], N)
        else:
            columns[name] = rng.uniform(*_rhc._RANGES.get(name, (0, 99)), N).round(3)
    return pd.DataFrame(columns).replace("No secondary", "NA").assign(note="é, or not")


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "copy.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_rhc(path)

    return read


RESAVED = {
    "byte-order mark": lambda raw: raw.to_csv(index=False).encode("utf-8-sig"),
    "utf-16": lambda raw: raw.to_csv(sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda raw: raw.to_csv().encode("utf-16-be"),
    "windows": lambda raw: raw.to_csv(lineterminator="\r\n").encode("cp1252"),
    "old mac": lambda raw: raw.to_csv(lineterminator="\r"),
    "decimal commas": lambda raw: raw.to_csv(sep=";", decimal=","),
    "quoted decimal commas": lambda raw: raw.to_csv(decimal=","),
    "upper case": lambda raw: raw.to_csv().upper(),
    "title": lambda raw: "RHC study, exported\n\n" + raw.to_csv() + ",,,\n\n",
    "R row names": lambda raw: raw.to_csv(sep=" ", index_label=False),
    "blank cat2": lambda raw: raw.replace("NA", "").to_csv(),
    "reordered": lambda raw: raw.iloc[:, ::-1].to_csv(),
    "gzip": lambda raw: gzip.compress(raw.to_csv().encode()),
}


@pytest.mark.parametrize("form", RESAVED)
def test_resaved_files(raw, read, form):
    frame = read(RESAVED[form](raw))
    expected = raw.drop(columns="note").replace("NA", "No secondary")
    pd.testing.assert_frame_equal(frame[expected.columns].astype(object), expected.astype(object))
    assert frame.rhc.tolist() == [0, 1] * (N // 2)
    pd.testing.assert_frame_equal(read(frame.to_csv()), frame)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda raw: raw.drop(columns="ph1").to_csv(), r"lacks the column\(s\) ph1"),
        (lambda raw: raw.head(30).to_csv(), "30 patients"),
        (lambda raw: raw.to_csv()[:-60], "line 41 has .* cut short"),
        (lambda raw: raw.assign(age="old").to_csv(), "age is 'old' on line 2"),
        (lambda raw: raw.assign(sod1=np.nan).to_csv(), "sod1 is '' on line 2"),
        (lambda raw: raw.assign(ph1=raw.ph1 * 1000).to_csv(), "ph1 is .* not from 6 to 8"),
        (lambda raw: raw.assign(sex="F").to_csv(), "sex is 'F' on line 2"),
        (lambda raw: b"PK\x03\x04...", "Excel workbook"),
        (lambda raw: "<!DOCTYPE html><p>Moved</p>", "web page"),
        (lambda raw: "", "names the columns"),
    ],
)
def test_faulty_files_name_the_cause(raw, read, spoil, message):
    with pytest.raises(ValueError, match=message):
        read(spoil(raw))


def test_survival_columns(raw, read):
    assert {"dth30", "death", "follow_up"}.isdisjoint(read(raw.to_csv()))
    dead = np.arange(N) % 3 == 0
    raw = raw.assign(sadmdte=11000, lstctdte=11200, dthdte=np.where(dead, 11020, np.nan))
    raw = raw.assign(death=np.where(dead, "Yes", "No"), dth30=dead)
    dates = ["sadmdte", "lstctdte", "dthdte"]
    iso = raw.assign(**{c: pd.to_datetime(raw[c], unit="D", origin="1960-01-01") for c in dates})
    for copy in (raw, iso, raw.assign(sadmdte="11,000", lstctdte="11 200"), read(raw.to_csv())):
        frame = read(copy.to_csv())
        assert frame.death.tolist() == frame.dth30.tolist() == dead.astype(int).tolist()
        assert frame.follow_up.tolist() == np.where(dead, 20, 200).tolist()
    with pytest.warns(fp.FortproxyWarning, match="without follow_up: sadmdte is '1/2/90' on line"):
        assert "follow_up" not in read(raw.assign(sadmdte="1/2/90").to_csv())


@pytest.fixture
def server(raw, tmp_path, monkeypatch):
    released = threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            host.requests += 1
            if host.status is None:
                released.wait(30)
                return
            self.send_response(host.status)
            self.end_headers()
            self.wfile.write(host.body)

        def log_message(self, *arguments):
            pass

    host = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    host.requests, host.status, host.body = 0, 200, raw.to_csv().encode()
    threading.Thread(target=host.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setattr(_rhc, "_URL", f"http://127.0.0.1:{host.server_port}/rhc.csv")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("FORTPROXY_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("FORTPROXY_RHC", raising=False)
    yield host
    released.set()
    host.shutdown()
    host.server_close()


def test_downloads_once(server, tmp_path):
    pd.testing.assert_frame_equal(load_rhc(), load_rhc())
    assert server.requests == 1
    (cached,) = (tmp_path / "cache").iterdir()
    cached.write_bytes(server.body[:-99])
    with pytest.raises(ValueError, match="Delete it"):
        load_rhc()


@pytest.mark.parametrize(
    ("status", "cut", "message"),
    [(404, None, "404"), (200, 5000, "cut short"), (None, None, "timed out")],
)
def test_a_failed_download_caches_nothing(server, tmp_path, monkeypatch, status, cut, message):
    server.status, server.body = status, server.body[:cut]
    if status is None:
        monkeypatch.setattr(_rhc, "_TIMEOUT", 0.2)
    with pytest.raises(OSError, match=f"{message}.*Get the file from http://127.0.0.1"):
        load_rhc()
    assert not list(tmp_path.rglob("*.*"))


def test_a_download_that_cannot_be_kept_is_returned(server, tmp_path):
    (tmp_path / "cache").write_text("a file where the folder should be")
    with pytest.warns(fp.FortproxyWarning, match="FORTPROXY_CACHE"):
        assert len(load_rhc()) == N


def test_the_environment_can_name_the_file(server, raw, tmp_path, monkeypatch):
    monkeypatch.setenv("FORTPROXY_RHC", str(tmp_path / "mine.csv"))
    with pytest.raises(FileNotFoundError, match="no file"):
        load_rhc()
    raw.to_csv(tmp_path / "mine.csv")
    assert len(load_rhc()) == N and server.requests == 0


def test_the_real_data(rhc):
    assert (len(rhc), rhc.rhc.sum(), (rhc.cat2 == "No secondary").sum()) == (5735, 2184, 4535)
    assert rhc.dth30.sum() == 1918 and (rhc.dth30 <= rhc.death).all()
    assert (rhc.follow_up[rhc.dth30 == 1] == rhc.t3d30[rhc.dth30 == 1]).all()
    published = rhc.attrs["published_roles"]["covariates"]
    assert set(published) ^ set(rhc.attrs["roles"]["covariates"]) == {"hema", "wt0"}
    assert not rhc.isna().any(axis=None)
    assert pd.get_dummies(rhc[rhc.attrs["roles"]["covariates"]], drop_first=True).shape[1] == 61
