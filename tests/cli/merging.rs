use crate::workbench::Workbench;

#[test]
fn the_exit_status_tells_clean_from_conflict_from_error() {
    let bench = Workbench::new();
    for (name, text) in [
        ("base", "red cat on mat\n"),
        ("one", "big cat on mat\n"),
        ("two", "red cat on rug\n"),
        ("three", "old cat on mat\n"),
    ] {
        bench.put(&format!("{name}.txt"), text);
    }
    assert_eq!(bench.run(&["merge", "base.txt", "one.txt", "two.txt"]).exits(0).out, "big cat on rug\n");
    let marked = bench.run(&["merge", "--names", "ann,bob,cy", "base.txt", "one.txt", "two.txt", "three.txt"]).exits(1);
    assert_eq!(marked.out, "[ann insert:big][cy insert:old] cat on rug\n");
    bench.run(&["merge", "base.txt", "one.txt", "absent.txt"]).exits(2).says("absent.txt");
}

#[test]
fn it_serves_as_a_git_merge_driver() {
    let bench = Workbench::new();
    bench.shell(&format!(
        r#"cd a; git init -qb main; git config user.name ann; git config user.email ann@example.org
        git config merge.cloudweave.driver '{} merge --path %P --output %A %O %A %B'
        echo '* merge=cloudweave' > .gitattributes
        save() {{ echo "$1" > p.md; echo "$2" > s.json; git add -A; git commit -qm save; }}
        save 'red cat on mat' '{{"port": 80, "mode": "slow"}}'; git branch other
        save 'big cat on mat' '{{"port": 81, "mode": "slow"}}'; git checkout -q other
        save 'red cat on rug' '{{"port": 82, "mode": "fast"}}'; git checkout -q main
        git merge -q other > /dev/null 2>&1 || true; test "$(git diff --name-only --diff-filter=U)" = s.json"#,
        env!("CARGO_BIN_EXE_cloudweave")
    ));
    assert_eq!(
        [bench.text("a/p.md"), bench.text("a/s.json")],
        ["big cat on rug\n", "{\"port\": 81, \"mode\": \"fast\"}\n"]
    );
    assert!(bench.text("a/s (conflict from theirs).json").contains("82"));
}
