use merge_engine::content::is_stale_save;

#[test]
fn a_save_is_stale_only_if_it_undoes_everything_and_adds_its_own() {
    const EARLIER: &str = "one two three\n\nfour five\n";
    const DELIVERED: &str = "ONE two three\n\nFOUR five\n";
    const MARKED: &str = "[a insert:one][b insert:uno] two three\n\nfour five\n";
    for (name, earlier, delivered, save, stale) in [
        ("undone, with an edit", EARLIER, DELIVERED, "one two 3\n\nfour five\n", true),
        ("undone, in other line ends", EARLIER, DELIVERED, "one two 3\r\n\r\nfour five\r\n", true),
        ("a delivered deletion undone", EARLIER, "one two three\n", "1 two three\n\nfour five\n", true),
        ("both appended", "tea\n", "tea\nmilk\n", "tea\neggs\n", true),
        ("one line of JSON", r#"{"a":1,"b":2}"#, r#"{"a":5,"b":2}"#, r#"{"a":1,"b":6}"#, true),
        ("a plain return", EARLIER, DELIVERED, EARLIER, false),
        ("a return in other line ends", EARLIER, DELIVERED, "one two three\r\n\r\nfour five\r\n", false),
        ("an ordinary edit", EARLIER, DELIVERED, "ONE two 3\n\nFOUR five\n", false),
        ("partly undone", EARLIER, DELIVERED, "one two 3\n\nFOUR five\n", false),
        ("rewritten", EARLIER, DELIVERED, "uno two three\n\nfour five\n", false),
        ("a delivered line reworded", "x\n", "x\nwe meet on Monday\n", "x\nwe meet on Friday\n", false),
        ("a delivered line moved", "x\ny\n", "x\ny\nnew line\n", "new line\nx\ny\n", false),
        ("written afresh", "tea\n", "tea\nmilk\n", "eggs\n", false),
        ("marks removed", EARLIER, MARKED, "one two 3\n\nfour five\n", false),
        ("nothing delivered", EARLIER, EARLIER, DELIVERED, false),
        ("binary", "\0a b c", "\0A b c", "\0a b C", false),
    ] {
        assert_eq!(is_stale_save(earlier.as_bytes(), delivered.as_bytes(), save.as_bytes()), stale, "{name}");
    }
}
