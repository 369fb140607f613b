use merge_engine::content::{cloud_copy_original, fold_copy};

#[test]
fn conflict_copies_are_known_by_name() {
    let devices = ["LAPTOP-7".to_owned()];
    for (name, original) in [
        ("p (laptop's conflicted copy 2026-03-04).md", Some("p.md")),
        ("p (2) (Ann (work)'s conflicted copy 2026-03-04 (1)).md", Some("p (2).md")),
        ("Makefile (J. Doe's conflicted copy 2026-03-04)", Some("Makefile")),
        ("p (conflicted copy 2026-03-04 101500).md", Some("p.md")),
        ("a (conflicted copy 2026-03-04 101500).tar.gz", Some("a.tar.gz")),
        (".env (conflicted copy 2026-03-04 101500)", Some(".env")),
        ("p (In Konflikt stehende Kopie von Ann 2026-03-04).md", Some("p.md")),
        ("p_conflict-20260304-101500.md", Some("p.md")),
        ("p-LAPTOP-7.md", Some("p.md")),
        ("p-laptop-7-2.md", Some("p.md")),
        ("p-DESKTOP.md", None),
        ("LAPTOP-7.md", None),
        ("p (conflict from a 2026-03-04 1a2b3c).md", None),
        ("p (what a conflicted copy is).md", None),
        ("", None),
    ] {
        assert_eq!(cloud_copy_original(name, &devices).as_deref(), original, "{name}");
    }
}

#[test]
fn a_copy_is_folded_from_the_closest_version_if_nothing_is_dropped() {
    const OLD: &str = "alpha one\n\nbeta two\n\ngamma three\n";
    let current = OLD.replace("alpha", "FIRST");
    let fold = |stored: &[&str], copy: &str| {
        let stored: Vec<&[u8]> = stored.iter().map(|version| version.as_bytes()).collect();
        fold_copy("p.md", &stored, stored[0], copy.as_bytes())
            .map(|(base, bytes)| (base, String::from_utf8(bytes).unwrap()))
    };
    let stored = [current.as_str(), OLD, ""];
    let both = current.replace("gamma", "THIRD");
    assert_eq!(fold(&stored, &OLD.replace("gamma", "THIRD")), Some((1, both.clone())));
    assert_eq!(fold(&stored, &both), Some((0, both)));
    assert_eq!(fold(&stored, OLD), Some((1, current.clone())));
    assert_eq!(fold(&stored, &OLD.replace("alpha", "OTHER")), None, "a true conflict");
    assert_eq!(fold(&stored, "a shopping list\n"), None, "another file");
    assert_eq!(fold(&stored, ""), None, "an empty file");
    let [big, small] = ["big", "small"].map(|size| OLD.replace("beta", &format!("very very {size} beta")));
    assert_eq!(fold(&[&big, OLD], &small), None, "closest to the current version, but a rival of it");
}
