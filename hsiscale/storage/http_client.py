"""An HTTP client for fsspec that logs in as GDAL does."""

import base64
import csv
import netrc
import os
import re
import ssl
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path
from typing import Any

import aiohttp
from yarl import URL

from hsiscale.errors import SceneError, SettingsError, no_ranges

_TIMEOUT = aiohttp.ClientTimeout(sock_connect=120, sock_read=120)  # Seconds, as for GDAL.

Send = Callable[[aiohttp.ClientRequest], Awaitable[aiohttp.ClientResponse]]


@dataclass(frozen=True)
class HttpClient:
    """Makes the sessions for one server. fsspec keeps a file system for each such value.

    Attributes:
        origin: The scheme, host and port of the URL that the user gave.
        headers: Tokens and passwords. They go to `origin` alone, and follow no redirect elsewhere.
        netrc_file: A file of logins by host.
        certificates: A file of the authorities to trust, in place of the system's.
        verify: Whether the server's certificate is checked.
    """

    origin: URL
    headers: tuple[tuple[str, str], ...]
    netrc_file: str | None
    proxy: str | None
    certificates: str | None
    verify: bool

    async def __call__(self, **options: Any) -> aiohttp.ClientSession:
        trust: ssl.SSLContext | bool = self.verify
        if self.verify and self.certificates and self.origin.scheme == "https":
            trust = ssl.create_default_context(cafile=self.certificates)
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=trust),
            cookie_jar=aiohttp.CookieJar(unsafe=True),  # Also from a server known by its number.
            timeout=_TIMEOUT,
            trust_env=True,
            proxy=self.proxy,
            requote_redirect_url=False,  # A signature covers the very bytes of its URL.
            middlewares=(self._log_in, _insist_on_ranges),
            **options,
        )

    async def _log_in(self, request: aiohttp.ClientRequest, send: Send) -> aiohttp.ClientResponse:
        """Add the login that belongs to the request's server. Each redirect comes by here too."""
        if self.netrc_file and (login := _netrc_login(self.netrc_file, request.host)):
            request.headers["Authorization"] = login
        if _origin(request.url) == self.origin:
            request.headers.update(self.headers)
        return await send(request)


async def _insist_on_ranges(request: aiohttp.ClientRequest, send: Send) -> aiohttp.ClientResponse:
    """Refuse a whole file that comes in place of a part, before it is fetched for every part."""
    response = await send(request)
    asked = re.fullmatch(r"bytes=(?P<first>\d+)-(?P<last>\d+)", request.headers.get("Range", ""))
    is_page = response.content_type == "text/html"  # Such as a login form, which is named later.
    if asked and response.status == HTTPStatus.OK and not is_page:
        is_longer = (response.content_length or 0) > int(asked["last"]) + 1
        if int(asked["first"]) > 0 or is_longer:
            response.close()
            raise SceneError(no_ranges(request.url.name))
    return response


def _netrc_login(file: str, host: str) -> str | None:
    try:
        user, _, password = netrc.netrc(file).hosts[host]
    except (KeyError, OSError, UnicodeError, netrc.NetrcParseError):  # It may quote a password.
        return None
    return _basic(f"{user}:{password}")


def http_client(url: str, verify: bool, netrc_file: str | None) -> HttpClient:
    """Return the client for a URL, with the settings in the environment."""
    proxy = os.environ.get("GDAL_HTTP_PROXY")
    if proxy and "://" not in proxy:
        proxy = f"http://{proxy}"
    return HttpClient(
        origin=_origin(URL(url)),
        headers=tuple(_headers().items()),
        netrc_file=netrc_file,
        proxy=proxy or None,
        certificates=os.environ.get("GDAL_CURL_CA_BUNDLE") or os.environ.get("CURL_CA_BUNDLE"),
        verify=verify,
    )


def _origin(url: URL) -> URL:
    return URL.build(scheme=url.scheme, host=url.host or "", port=url.port)


def _headers() -> dict[str, str]:
    headers = {}
    if user_and_password := os.environ.get("GDAL_HTTP_USERPWD"):
        headers["Authorization"] = _basic(user_and_password)
    if token := os.environ.get("GDAL_HTTP_BEARER"):
        headers["Authorization"] = f"Bearer {token.strip()}"
    if cookie := os.environ.get("GDAL_HTTP_COOKIE"):
        headers["Cookie"] = cookie
    for line in _header_lines():
        name, colon, value = line.partition(":")
        if colon:
            headers[name.strip()] = value.strip()
    return headers


def _header_lines() -> list[str]:
    """Return the lines of GDAL_HTTP_HEADERS, which commas may part, and of the file of headers."""
    text = os.environ.get("GDAL_HTTP_HEADERS", "")
    lines = text.splitlines() if "\n" in text else next(csv.reader([text], skipinitialspace=True))
    if file := os.environ.get("GDAL_HTTP_HEADER_FILE"):
        try:
            lines += Path(file).read_text("utf-8-sig").splitlines()
        except (OSError, UnicodeError) as error:
            raise SettingsError(
                f"GDAL_HTTP_HEADER_FILE names {file}, which cannot be read as text. Check it."
            ) from error
    return lines


def _basic(user_and_password: str) -> str:
    return "Basic " + base64.b64encode(user_and_password.encode()).decode()
