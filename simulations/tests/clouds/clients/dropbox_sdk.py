"""Drives the emulator with Dropbox's own SDK, which checks every answer against the API's specification."""

import importlib
import os
import sys
from datetime import UTC, datetime
from urllib.parse import parse_qs, urlsplit

import requests

ADDRESS, CA_FILE, _, REFRESH_TOKEN = sys.argv[1:]
# The SDK reads its hosts once, as it is imported.
for host in ("API", "API_CONTENT", "API_NOTIFY", "WEB"):
    os.environ[f"DROPBOX_{host}_HOST"] = ADDRESS
dropbox = importlib.import_module("dropbox")
files = dropbox.files


def connect(refresh_token):
    return dropbox.Dropbox(
        oauth2_refresh_token=refresh_token,
        app_key="emulated-app",
        ca_certs=CA_FILE,
        max_retries_on_error=0,
        max_retries_on_rate_limit=0,
    )


def steer(route, body=b""):
    requests.post(f"https://{ADDRESS}/{route}", data=body, verify=CA_FILE, timeout=60).raise_for_status()


def refusal(call, *arguments, **options):
    try:
        call(*arguments, **options)
    except dropbox.exceptions.DropboxException as failure:
        return failure.error
    raise AssertionError(f"{call.__name__}{arguments} was not refused")


def sign_in():
    options = {"token_access_type": "offline", "use_pkce": True, "ca_certs": CA_FILE}
    flow = dropbox.DropboxOAuth2Flow("emulated-app", f"https://{ADDRESS}/back", {}, "csrf", **options)
    consent = requests.get(flow.start(), verify=CA_FILE, allow_redirects=False, timeout=60)
    query = parse_qs(urlsplit(consent.headers["location"]).query)
    return connect(flow.finish({name: values[0] for name, values in query.items()}).refresh_token)


def write_on_conditions(client):
    when = datetime(2020, 2, 3, 4, 5, 6, tzinfo=UTC).replace(tzinfo=None)
    first = client.files_upload(b"one", "/Docs/café 🎈.txt", client_modified=when)
    assert (first.name, first.client_modified) == ("café 🎈.txt", when)
    update = files.WriteMode.update(first.rev)
    second = client.files_upload(b"two", first.path_lower, update, strict_conflict=True)
    assert second.id == first.id
    lost = refusal(client.files_upload, b"three", first.path_lower, update).get_path()
    assert lost.reason.get_conflict().is_file()
    cursor = files.UploadSessionCursor(lost.upload_session_id, 5)
    assert client.files_upload_session_finish(b"", cursor, files.CommitInfo("/Docs/kept.txt")).size == 5
    assert refusal(client.files_delete_v2, first.id, first.rev).get_path_write().is_conflict()
    assert client.files_download(f"rev:{first.rev}")[1].content == b"one"
    assert client.files_delete_v2(first.id, second.rev).metadata.rev == second.rev
    history = client.files_list_revisions(first.path_lower)
    assert history.is_deleted
    assert [entry.rev for entry in history.entries] == [second.rev, first.rev]
    assert client.files_restore(first.path_lower, first.rev).content_hash == first.content_hash
    link = client.files_get_temporary_link(first.path_lower).link
    assert requests.get(link, verify=CA_FILE, timeout=60).content == b"one"


def upload_in_sessions(client):
    sessions = client.files_upload_session_start_batch(2).session_ids
    for session in sessions:
        client.files_upload_session_append_v2(b"abc", files.UploadSessionCursor(session, 0))
    again = refusal(client.files_upload_session_append_v2, b"abc", files.UploadSessionCursor(sessions[0], 0))
    assert again.get_incorrect_offset().correct_offset == 3
    client.files_upload_session_append_v2(b"", files.UploadSessionCursor(sessions[0], 3), close=True)
    entries = [
        files.UploadSessionFinishArg(files.UploadSessionCursor(session, 3), files.CommitInfo(f"/batch/{index}"))
        for index, session in enumerate(sessions)
    ]
    done, still_open = client.files_upload_session_finish_batch_v2(entries).entries
    assert done.get_success().size == 3
    assert still_open.get_failure().get_lookup_failed().is_not_closed()


def follow_moves(client):
    page = client.files_list_folder("/docs", recursive=True, limit=2)
    assert page.has_more
    page = client.files_list_folder_continue(page.cursor)
    assert not page.has_more
    moved = client.files_move_v2("/docs/kept.txt", "/Docs/moved.txt").metadata
    assert client.files_list_folder_longpoll(page.cursor).changes
    gone, arrived = client.files_list_folder_continue(page.cursor).entries
    assert isinstance(gone, files.DeletedMetadata)
    assert arrived.id == moved.id
    steer("_emulator/switches?cursor_epoch=1")
    assert refusal(client.files_list_folder_continue, page.cursor).is_reset()

    copies = [files.RelocationPath("/docs", "/copy"), files.RelocationPath("/docs", "/batch")]
    job = client.files_copy_batch_v2(copies).get_async_job_id()
    assert client.files_copy_batch_check_v2(job).is_in_progress()
    done, taken = client.files_copy_batch_check_v2(job).get_complete().entries
    assert done.get_success().name == "copy"
    assert taken.get_failure().get_relocation_error().get_to().get_conflict().is_folder()
    job = client.files_delete_batch([files.DeleteArg("/copy")]).get_async_job_id()
    assert client.files_delete_batch_check(job).is_in_progress()
    assert client.files_delete_batch_check(job).get_complete().entries[0].is_success()


def meet_special_items(client):
    steer("_seed/paper?path=/plan.paper", b"# Plan")
    steer("_seed/symlink?path=/link", b"plan.paper")
    steer("_seed/read_only_share?path=/batch")
    assert refusal(client.files_download, "/plan.paper").is_unsupported_file()
    assert client.files_export("/plan.paper", "markdown")[1].content == b"# Plan"
    assert client.files_get_metadata("/link").symlink_info.target == "plan.paper"
    assert client.files_get_metadata("/batch/0").sharing_info.read_only
    assert refusal(client.files_create_folder_v2, "/batch/new").get_path().is_no_write_permission()

    steer("_emulator/switches?account=team")
    root = client.users_get_current_account().root_info
    team = client.with_path_root(dropbox.common.PathRoot.root(root.root_namespace_id))
    assert [entry.name for entry in team.files_list_folder("").entries] == ["Emulated Member", "Team Folder"]
    assert team.files_get_metadata(f"{root.home_path}/link").name == "link"
    stale = client.with_path_root(dropbox.common.PathRoot.root(root.home_namespace_id))
    assert refusal(stale.files_list_folder, "").is_invalid_root()


def main():
    client = sign_in()
    write_on_conditions(client)
    upload_in_sessions(client)
    steer("_emulator/expire")
    follow_moves(client)
    meet_special_items(connect(REFRESH_TOKEN))
    steer("_emulator/switches?throttle_every=1")
    assert refusal(client.users_get_space_usage).reason.is_too_many_requests()
    steer("_emulator/switches?throttle_every=0")
    client.auth_token_revoke()
    assert refusal(client.users_get_space_usage).is_invalid_access_token()


main()
