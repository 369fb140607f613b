//! The Dropbox emulator against the official SDK and rclone, and its awkward answers over plain HTTP.

use serde_json::{Value, json};

use crate::rig::Rig;

async fn post(rig: &Rig, route: &str, arguments: Value, content: Option<&[u8]>) -> (u16, Value) {
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
    let request = client.post(format!("http://{}/2/files/{route}", rig.emulator.address));
    let request = match content {
        None => request.header("content-type", "application/json").body(arguments.to_string()),
        Some(bytes) => request
            .header("content-type", "application/octet-stream")
            .header("dropbox-api-arg", arguments.to_string().as_bytes())
            .body(bytes.to_vec()),
    };
    let response = request.bearer_auth(&rig.emulator.token).send().await.unwrap();
    (response.status().as_u16(), serde_json::from_slice(&response.bytes().await.unwrap()).unwrap_or_default())
}

/// `ok`, the error's tags, or the status.
fn outcome((status, answer): &(u16, Value)) -> String {
    match status {
        200 => "ok".into(),
        409 => answer["error_summary"].as_str().unwrap().trim_end_matches(['.', '/']).into(),
        _ => status.to_string(),
    }
}

#[tokio::test]
async fn the_official_sdk_works() {
    let rig = Rig::start("dropbox", &[]).await;
    rig.run_python("dropbox_sdk.py").await;
    assert_eq!(rig.emulator.outsider().snapshot("/Docs")["moved.txt"].as_deref(), Some(&b"three"[..]));
}

#[tokio::test]
async fn rclone_works() {
    let rig = Rig::start("dropbox", &[("page_size", "2")]).await;
    let token = json!({
        "access_token": "old", "token_type": "bearer", "refresh_token": rig.emulator.refresh_token,
        "expiry": "2001-01-01T00:00:00Z",
    });
    let remote = format!("type = dropbox\nclient_id = emulated-app\nclient_secret = emulated-secret\ntoken = {token}");
    let local = rig.folder.path().join("local");
    std::fs::create_dir_all(local.join("sub")).unwrap();
    let long = "0123456789".repeat(500);
    for (name, text) in [("a.txt", "abc"), ("empty", ""), ("sub/naïve.txt", &long)] {
        std::fs::write(local.join(name), text).unwrap();
    }
    rig.run_rclone(&remote, &["copy", "local", "cloud:Work", "--dropbox-chunk-size=2k"]).await;
    rig.run_rclone(&remote, &["check", "local", "cloud:Work", "--download"]).await;
    rig.run_rclone(&remote, &["copyto", "local/a.txt", "cloud:Work/b.txt", "--dropbox-batch-mode=off"]).await;
    rig.run_rclone(&remote, &["moveto", "cloud:Work/sub", "cloud:Work/moved"]).await;
    rig.run_rclone(&remote, &["deletefile", "cloud:Work/a.txt"]).await;
    let held = rig.emulator.outsider().snapshot("/Work");
    assert_eq!(held.keys().collect::<Vec<_>>(), ["b.txt", "empty", "moved", "moved/naïve.txt"]);
    assert_eq!(held["moved/naïve.txt"].as_deref(), Some(long.as_bytes()));
}

#[tokio::test]
async fn content_hashes_match_the_known_vectors() {
    let rig = Rig::start("dropbox", &[]).await;
    for (bytes, hash) in [
        (vec![], "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"),
        (b"abc".to_vec(), "4f8b42c22dd3729b519ba6f68d2da7cc5b2d606d05daed5ad5128cc03e6c6358"),
        (vec![0; 4 << 20], "c7e946d101855255d919ef0c70718633adf77d3dfb3adeeecf5d0cb4e951be58"),
        (vec![0; (4 << 20) + 1], "14a4d47f23a30177885d9820122f17d2d3a55fe63f7f5c27b95f689e0b2accd6"),
    ] {
        let (_, file) = post(&rig, "upload", json!({"path": "/a", "mode": "overwrite"}), Some(&bytes)).await;
        assert_eq!(file["content_hash"], hash);
    }
}

#[tokio::test]
async fn uploads_are_judged_by_mode_and_name() {
    let rig = Rig::start("dropbox", &[]).await;
    assert!(rig.emulator.outsider().put("/dir/file", b"same"));
    let (add, stale) = (json!("add"), json!({".tag": "update", "update": "0123456789"}));
    for (path, mode, strict, bytes, expected) in [
        ("/DIR/File", &add, false, "same", "ok"),
        ("/dir/file", &add, true, "same", "path/conflict/file"),
        ("/dir/file", &stale, false, "same", "ok"),
        ("/dir/file", &stale, false, "other", "path/conflict/file"),
        ("/dir/gone", &stale, true, "", "path/conflict/file"),
        ("/dir/gone", &stale, false, "", "ok"),
        ("/dir", &add, false, "", "path/conflict/folder"),
        ("/dir/file/below", &add, false, "", "path/conflict/file_ancestor"),
        ("/Thumbs.DB", &add, false, "", "path/disallowed_name"),
        ("/space ", &add, false, "", "path/malformed_path"),
        (&format!("/{}", "x".repeat(256)), &add, false, "", "path/malformed_path"),
        ("relative", &add, false, "", "400"),
        ("/unescaped é", &add, false, "", "400"),
    ] {
        let arguments = json!({"path": path, "mode": mode, "strict_conflict": strict});
        assert_eq!(outcome(&post(&rig, "upload", arguments, Some(bytes.as_bytes())).await), expected, "{path} {mode}");
    }
    let (_, renamed) = post(&rig, "upload", json!({"path": "/dir/file", "autorename": true}), Some(b"new")).await;
    assert_eq!(renamed["name"], "file (2)");
    let (_, folder) = post(&rig, "create_folder_v2", json!({"path": "/ΣΣΣꙊE\u{301}"}), None).await;
    assert_eq!(folder["metadata"]["path_lower"], "/σσσꙊé");
}

#[tokio::test]
async fn a_refused_finish_keeps_its_data() {
    let rig = Rig::start("dropbox", &[]).await;
    assert!(rig.emulator.outsider().put("/taken", b"theirs"));
    let (_, started) = post(&rig, "upload_session/start", json!({}), Some(b"ab")).await;
    for (offset, bytes, path, expected) in [
        (2, "c", "/taken", "path/conflict/file"),
        (2, "c", "/free", "lookup_failed/incorrect_offset"),
        (3, "", "/free", "ok"),
        (3, "", "/again", "lookup_failed/closed"),
    ] {
        let arguments =
            json!({"cursor": {"session_id": started["session_id"], "offset": offset}, "commit": {"path": path}});
        assert_eq!(outcome(&post(&rig, "upload_session/finish", arguments, Some(bytes.as_bytes())).await), expected);
    }
    assert_eq!(rig.emulator.outsider().snapshot("/")["free"].as_deref(), Some(&b"abc"[..]));
}

#[tokio::test]
async fn a_concurrent_session_takes_whole_blocks_in_any_order() {
    const BLOCK: usize = 4 << 20;
    let rig = Rig::start("dropbox", &[]).await;
    let (_, started) = post(&rig, "upload_session/start", json!({"session_type": "concurrent"}), Some(b"")).await;
    for (route, offset, length, close, expected) in [
        ("append_v2", 1, 1, true, "concurrent_session_invalid_offset"),
        ("append_v2", 0, 1, false, "concurrent_session_invalid_data_size"),
        ("finish", 0, 0, false, "concurrent_session_not_closed"),
        ("append_v2", BLOCK, 1, true, "ok"),
        ("finish", BLOCK + 1, 0, false, "concurrent_session_missing_data"),
        ("append_v2", 0, BLOCK, false, "ok"),
        ("finish", BLOCK + 1, 0, false, "ok"),
    ] {
        let cursor = json!({"session_id": started["session_id"], "offset": offset});
        let arguments = json!({"cursor": cursor, "close": close, "commit": {"path": "/a"}});
        let answer = post(&rig, &format!("upload_session/{route}"), arguments, Some(&vec![0; length])).await;
        assert_eq!(outcome(&answer), expected, "{route} at {offset}");
    }
    assert_eq!(rig.emulator.outsider().snapshot("/")["a"].as_ref().map(Vec::len), Some(BLOCK + 1));
}

#[tokio::test]
async fn a_batch_of_appends_is_cut_by_its_lengths() {
    let rig = Rig::start("dropbox", &[]).await;
    let (_, started) = post(&rig, "upload_session/start_batch", json!({"num_sessions": 2}), None).await;
    let cursor = |index: usize, offset: usize| json!({"session_id": started["session_ids"][index], "offset": offset});
    let pieces = json!({"entries": [{"cursor": cursor(0, 9), "length": 1}, {"cursor": cursor(1, 0), "length": 2}]});
    let append = |bytes| post(&rig, "upload_session/append_batch", pieces.clone(), Some(bytes));
    assert_eq!(outcome(&append(b"abcd").await), "length_mismatch");
    assert_eq!(append(b"abc").await.1["entries"][0]["failure"]["correct_offset"], 0);
    post(&rig, "upload_session/finish", json!({"cursor": cursor(1, 2), "commit": {"path": "/a"}}), Some(b"")).await;
    assert_eq!(rig.emulator.outsider().snapshot("/")["a"].as_deref(), Some(&b"bc"[..]));
}

#[tokio::test]
async fn switches_shape_the_feed_of_a_folder_move() {
    for (switch, to, expected) in [
        (("move_order", "delete_first"), "/New", "deleted /Old, folder /New, file /New/a"),
        (("move_order", "entry_first"), "/New", "folder /New, file /New/a, deleted /Old"),
        (("moved_children", "omitted"), "/New", "deleted /Old, folder /New"),
        (("deleted_children", "listed"), "/New", "deleted /Old, deleted /Old/a, folder /New, file /New/a"),
        (("drop_deletes_every", "1"), "/New", "folder /New, file /New/a"),
        (("parent_case", "stale"), "/OLD", "deleted /Old, folder /OLD, file /Old/a"),
        (("case_rename_feed", "nothing"), "/OLD", ""),
    ] {
        let rig = Rig::start("dropbox", &[switch]).await;
        assert!(rig.emulator.outsider().put("/Old/a", b"a"));
        let (_, cursor) =
            post(&rig, "list_folder/get_latest_cursor", json!({"path": "", "recursive": true}), None).await;
        assert!(rig.emulator.outsider().rename("/Old", to));
        let (_, page) = post(&rig, "list_folder/continue", cursor, None).await;
        let show = |entry: &Value| format!("{} {}", entry[".tag"], entry["path_display"]).replace('"', "");
        let shown: Vec<String> = page["entries"].as_array().unwrap().iter().map(show).collect();
        assert_eq!(shown.join(", "), expected, "{switch:?}");
        assert!(rig.emulator.outsider().snapshot("/").contains_key(&format!("{}/a", &to[1..])));
    }
}
