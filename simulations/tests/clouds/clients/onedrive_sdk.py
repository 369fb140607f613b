"""Drives the OneDrive emulator with Microsoft's Graph SDK. Arguments: address, authority file, access token."""

import asyncio
import ssl
import sys

import httpx
from kiota_abstractions.authentication import AuthenticationProvider
from kiota_abstractions.base_request_configuration import RequestConfiguration
from msgraph import GraphRequestAdapter, GraphServiceClient
from msgraph.generated.drives.item.items.item.create_upload_session.create_upload_session_post_request_body import (
    CreateUploadSessionPostRequestBody,
)
from msgraph.generated.models.drive_item import DriveItem
from msgraph.generated.models.drive_item_uploadable_properties import (
    DriveItemUploadableProperties,
)
from msgraph.generated.models.folder import Folder
from msgraph.generated.models.item_reference import ItemReference
from msgraph.generated.models.o_data_errors.o_data_error import ODataError
from msgraph_core import GraphClientFactory

ADDRESS, CA_FILE, TOKEN = sys.argv[1:4]
FRAGMENT = 327_680


class FixedToken(AuthenticationProvider):
    async def authenticate_request(self, request, additional_authentication_context=None):
        request.headers.try_add("Authorization", f"Bearer {TOKEN}")


def connect():
    return httpx.AsyncClient(verify=ssl.create_default_context(cafile=CA_FILE))


def if_match(tag):
    configuration = RequestConfiguration()
    configuration.headers.add("If-Match", tag)
    return configuration


async def refusal(call):
    try:
        await call
    except ODataError as error:
        return error.response_status_code, error.error.code
    raise AssertionError("the call was not refused")


async def read_feed(delta, link=None):
    page = await (delta.with_url(link) if link else delta).get()
    entries = list(page.value)
    while page.odata_next_link:
        page = await delta.with_url(page.odata_next_link).get()
        entries += page.value
    return entries, page.odata_delta_link


async def main():
    adapter = GraphRequestAdapter(FixedToken(), GraphClientFactory.create_with_default_middleware(client=connect()))
    adapter.base_url = f"https://{ADDRESS}/v1.0"
    graph = GraphServiceClient(request_adapter=adapter)
    [drive] = (await graph.drives.get()).value
    item = graph.drives.by_drive_id(drive.id).items.by_drive_item_id

    new_folder = DriveItem(name="Papers", folder=Folder())
    folder = await item("root").children.post(new_folder)
    assert await refusal(item("root").children.post(new_folder)) == (409, "nameAlreadyExists")

    first = await item("root:/a b.txt:").content.put(b"abc")
    assert first.file.hashes.quick_xor_hash == "YRDDGAAAAAAAAAAAAwAAAAAAAAA="
    second = await item(first.id).content.put(b"hello world", if_match(first.e_tag))
    assert await refusal(item(first.id).delete(if_match(first.e_tag))) == (412, "resourceModified")
    assert await item(first.id).content.get() == b"hello world"
    assert [version.size for version in (await item(first.id).versions.get()).value] == [11, 3]

    entries, link = await read_feed(item("root").delta)
    assert sorted(entry.name for entry in entries) == ["Papers", "a b.txt", "root"]

    move = DriveItem(name="c.txt", parent_reference=ItemReference(id=folder.id))
    moved = await item(first.id).patch(move, if_match(second.c_tag))
    assert (moved.id, moved.c_tag) == (first.id, second.c_tag) and moved.e_tag != second.e_tag

    properties = DriveItemUploadableProperties(additional_data={"@microsoft.graph.conflictBehavior": "fail"})
    body = CreateUploadSessionPostRequestBody(item=properties)
    session = await item(f"{folder.id}:/big.bin:").create_upload_session.post(body)
    async with connect() as plain:
        for start, length, status in [(0, FRAGMENT, 202), (FRAGMENT, 1, 201)]:
            headers = {"Content-Range": f"bytes {start}-{start + length - 1}/{FRAGMENT + 1}"}
            answer = await plain.put(session.upload_url, content=bytes(length), headers=headers)
            assert answer.status_code == status
    await item(answer.json()["id"]).delete()

    entries, _ = await read_feed(item("root").delta, link)
    assert [entry.id for entry in entries if entry.deleted] == [answer.json()["id"]]
    assert [child.name for child in (await item(folder.id).children.get()).value] == ["c.txt"]


asyncio.run(main())
