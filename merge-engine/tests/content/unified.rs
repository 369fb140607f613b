use merge_engine::content::unified_diff;

#[test]
fn hunks_have_three_lines_of_context() {
    let old: String = (1..=12).map(|number| format!("{number}\n")).collect();
    let new = format!("0\n{}", old.replace("12\n", "end"));
    let wanted =
        "@@ -1,3 +1,4 @@\n+0\n 1\n 2\n 3\n@@ -9,4 +10,4 @@\n 9\n 10\n 11\n-12\n+end\n\\ No newline at end of file\n";
    assert_eq!(unified_diff(old.as_bytes(), new.as_bytes()).as_deref(), Some(wanted));
    assert_eq!(unified_diff(b"", b"a\n").as_deref(), Some("@@ -0,0 +1 @@\n+a\n"));
    assert_eq!(unified_diff(b"a\n", b"a\n").as_deref(), Some(""));
}

#[test]
fn any_encoding_is_decoded_and_binary_is_refused() {
    assert_eq!(unified_diff(b"caf\xE9\n", b"\xFF\xFE\xE9\0\n\0").as_deref(), Some("@@ -1 +1 @@\n-café\n+é\n"));
    assert_eq!(unified_diff(b"a\n", b"\0\0\0\0"), None);
}
