"""Drives the emulator with Google's own client library, through versions 3 and 2 of the API."""

import hashlib
import io
import sys

import httplib2
from google.oauth2.credentials import Credentials
from google_auth_httplib2 import AuthorizedHttp
from googleapiclient.discovery import build
from googleapiclient.errors import HttpError
from googleapiclient.http import BatchHttpRequest, MediaIoBaseDownload, MediaIoBaseUpload

ADDRESS, CA_FILE, _, REFRESH_TOKEN = sys.argv[1:]
ORIGIN = f"https://{ADDRESS}"
CHUNK = 262144


def connect(version):
    credentials = Credentials(
        None,
        refresh_token=REFRESH_TOKEN,
        client_id="emulated-app",
        client_secret="emulated-secret",
        token_uri=f"{ORIGIN}/token",
    )
    http = httplib2.Http(ca_certs=CA_FILE, proxy_info=None)
    http.redirect_codes = http.redirect_codes - {308}
    options = {"api_endpoint": f"{ORIGIN}/drive/{version}/"}
    signed = AuthorizedHttp(credentials, http)
    return build("drive", version, http=signed, static_discovery=True, client_options=options)


def media(content, resumable=False):
    return MediaIoBaseUpload(io.BytesIO(content), "application/octet-stream", CHUNK, resumable)


def status_with_etag(request, etag):
    request.headers["If-Match"] = etag
    try:
        request.execute()
    except HttpError as error:
        return error.status_code
    return 200


v3, v2 = connect("v3"), connect("v2")
files = v3.files()
start = v3.changes().getStartPageToken().execute()["startPageToken"]
folder = files.create(body={"name": "sdk", "mimeType": "application/vnd.google-apps.folder"}).execute()["id"]
note = files.create(body={"name": "it's.txt", "parents": [folder]}, media_body=media(b"one\r\n")).execute()["id"]
assert files.get_media(fileId=note).execute() == b"one\r\n"

content = bytes(range(251)) * 2500
body = {"name": "large.bin", "parents": [folder]}
large = files.create(body=body, media_body=media(content, resumable=True), fields="*").execute()
for name in ("md5", "sha1", "sha256"):
    assert large[f"{name}Checksum"] == hashlib.new(name, content).hexdigest()
received = io.BytesIO()
download = MediaIoBaseDownload(received, files.get_media(fileId=large["id"]), CHUNK)
while not download.next_chunk()[1]:
    pass
assert received.getvalue() == content

etag = v2.files().get(fileId=note).execute()["etag"]
assert status_with_etag(v2.files().update(fileId=note, media_body=media(b"two")), etag) == 200
assert status_with_etag(v2.files().update(fileId=note, media_body=media(b"lost")), etag) == 412
assert status_with_etag(files.update(fileId=note, media_body=media(b"three")), etag) == 200
first, _, _ = v3.revisions().list(fileId=note).execute()["revisions"]
v3.revisions().update(fileId=note, revisionId=first["id"], body={"keepForever": True}).execute()
assert v3.revisions().get_media(fileId=note, revisionId=first["id"]).execute() == b"one\r\n"

outcomes = []
batch = BatchHttpRequest(
    lambda _id, _answer, error: outcomes.append(error and error.status_code),
    f"{ORIGIN}/batch/drive/v3",
)
batch.add(files.copy(fileId=note, body={"name": "copy.txt"}))
batch.add(files.update(fileId=large["id"], body={"trashed": True}))
batch.add(files.get(fileId="missing"))
batch.execute()
assert outcomes == [None, None, 404], outcomes

names, request = [], files.list(q=f"'{folder}' in parents and trashed = false", pageSize=1, orderBy="name desc")
while request:
    page = request.execute()
    names += [file["name"] for file in page["files"]]
    request = files.list_next(request, page)
assert names == ["it's.txt", "copy.txt"], names
long_query = " or ".join([r"name = 'IT\'S.txt'"] * 100)
assert [file["id"] for file in files.list(q=long_query).execute()["files"]] == [note]

changes = v3.changes().list(pageToken=start).execute()["changes"]
print(*(change["file"]["name"] for change in changes))
