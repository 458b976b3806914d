"""GDAL's settings for servers and buckets, as options for fsspec.

GDAL reads a TIFF, and fsspec reads HDF5, netCDF, ENVI and Zarr. Users set their logins once, in
GDAL's terms, and every process reads them from its own environment, so none travels with a job.
"""

import os
from urllib.parse import urlsplit

_FALSE_WORDS = ("NO", "FALSE", "OFF", "0")


def storage_options(url: str, writing: bool = False) -> dict[str, object]:
    """Return the options for the file system that serves a URL.

    Writes are always signed, so that a job can read a public bucket and write to a private one.
    """
    scheme = urlsplit(url).scheme
    if scheme in ("http", "https"):
        from hsiscale.storage.http_client import http_client

        client = http_client(url, not is_on("GDAL_HTTP_UNSAFESSL"), netrc_file())
        return {"get_client": client, "encoded": True}  # `remote.escaped` has seen to that.
    if scheme in ("s3", "s3a"):
        options = _s3_options()
        if is_on("AWS_NO_SIGN_REQUEST") and not writing:
            options["anon"] = True
    elif scheme in ("gs", "gcs"):
        options = _from_environment(
            endpoint_url="CPL_GS_ENDPOINT", requester_pays="GS_USER_PROJECT"
        )
        if is_on("GS_NO_SIGN_REQUEST") and not writing:
            options["token"] = "anon"
    elif scheme in ("az", "abfs"):
        options = _from_environment(
            connection_string="AZURE_STORAGE_CONNECTION_STRING",
            account_name="AZURE_STORAGE_ACCOUNT",
            account_key="AZURE_STORAGE_ACCESS_KEY",
            sas_token="AZURE_STORAGE_SAS_TOKEN",
        )
        options["anon"] = is_on("AZURE_NO_SIGN_REQUEST") and not writing
    else:
        options = {}
    return options


def netrc_file() -> str | None:
    """Return the file of logins by host. On Windows, libraries disagree about its name."""
    if named := os.environ.get("GDAL_HTTP_NETRC_FILE") or os.environ.get("NETRC"):
        return named
    homes = (os.environ.get("HOME"), os.path.expanduser("~"))
    files = (os.path.join(home, name) for home in homes if home for name in (".netrc", "_netrc"))
    return next(filter(os.path.isfile, files), None)


def is_on(variable: str, default: bool = False) -> bool:
    """Return a switch in the environment as GDAL reads it: on unless it is a word for no."""
    value = os.environ.get(variable)
    return value.upper() not in _FALSE_WORDS if value else default


def _from_environment(**variables: str) -> dict[str, object]:
    """Return each option whose variable is set."""
    return {option: os.environ[name] for option, name in variables.items() if os.environ.get(name)}


def _s3_options() -> dict[str, object]:
    """Return what botocore would not find by itself, as it does keys and AWS_ENDPOINT_URL."""
    options: dict[str, object] = {}
    if os.environ.get("AWS_REQUEST_PAYER", "").lower() == "requester":
        options["requester_pays"] = True
    if endpoint := os.environ.get("AWS_S3_ENDPOINT"):
        scheme = "https" if is_on("AWS_HTTPS", default=True) else "http"
        options["endpoint_url"] = endpoint if "://" in endpoint else f"{scheme}://{endpoint}"
    if os.environ.get("AWS_VIRTUAL_HOSTING"):
        style = "virtual" if is_on("AWS_VIRTUAL_HOSTING") else "path"
        options["config_kwargs"] = {"s3": {"addressing_style": style}}
    client = _from_environment(region_name="AWS_REGION", verify="CURL_CA_BUNDLE")
    if is_on("GDAL_HTTP_UNSAFESSL"):
        client["verify"] = False
    if client:
        options["client_kwargs"] = client
    return options
