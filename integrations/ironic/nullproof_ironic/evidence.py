"""The files of one cleaning, and their way off the ramdisk."""

import os
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import quote

import requests
import tenacity
from ironic_python_agent import utils
from oslo_config import cfg

from .settings import CannotErase, Options

ATTEMPTS = 6
FIRST_PAUSE_SECONDS = 4
TIMEOUT_SECONDS = 60


class Evidence:
    """A folder, NODE/RUN, that holds nothing secret. The collector gets the same layout."""

    def __init__(self, options: Options, node_uuid: str) -> None:
        self.name = f"{node_uuid}/{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{os.urandom(4).hex()}"
        self.folder = options.folder / "evidence" / self.name
        self.folder.mkdir(parents=True)
        self._url = options.report_url

    def add(self, name: str, text: str) -> None:
        path = self.folder / name
        path.write_text(text)
        self._send(path)

    def send_report(self, report: Path) -> None:
        """Sends the report last, so that the collector never has it without its signature."""
        signature, timestamp = Path(f"{report}.sig"), Path(f"{report}.tsr")
        if report.parent != self.folder or not signature.exists():
            raise CannotErase(f"{report.name} and its signature are not in {self.folder}")
        self._send(signature)
        if timestamp.exists():
            self._send(timestamp)
        self._send(report)

    def _send(self, path: Path) -> None:
        if self._url is None:
            return
        retry = tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(requests.RequestException),
            stop=tenacity.stop_after_attempt(ATTEMPTS),
            wait=tenacity.wait_exponential(multiplier=FIRST_PAUSE_SECONDS),
            reraise=True,
        )
        try:
            retry(_put, f"{self._url}/{quote(self.name)}/{quote(path.name)}", path.read_bytes())
        except requests.RequestException as error:
            raise CannotErase(f"the collector did not take {path.name}: {error}") from error


def _put(url: str, body: bytes) -> None:
    verify, cert = utils.get_ssl_client_options(cfg.CONF)
    # A redirect can turn a PUT into a GET of a login page, whose 200 would look like a receipt.
    answer = requests.put(
        url, data=body, verify=verify, cert=cert, timeout=TIMEOUT_SECONDS, allow_redirects=False
    )
    if answer.status_code not in (200, 201, 204):
        raise requests.HTTPError(f"HTTP {answer.status_code}", response=answer)
