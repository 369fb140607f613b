use crate::{Shown, assert_clean, assert_conflicts, merge_all, show};

fn disputed(text: String) -> Shown {
    Shown::Disputed(text, vec![1])
}

#[test]
fn json_merges_by_key() {
    assert_clean(
        "s.json",
        &[
            ["two values", r#"{"a":1,"b":2}"#, r#"{"a":7,"b":2}"#, r#"{"a":1,"b":8}"#, r#"{"a":7,"b":8}"#],
            [
                "two new keys",
                "{\n  \"a\": 1\n}\n",
                "{\n  \"a\": 1,\n  \"c\": 3\n}\n",
                "{\n  \"a\": 1,\n  \"b\": 2\n}\n",
                "{\n  \"a\": 1,\n  \"b\": 2,\n  \"c\": 3\n}\n",
            ],
            ["into an empty object", "{}", "{\n  \"a\": 1\n}", "{\n  \"b\": 2\n}", "{\n  \"a\": 1,\n  \"b\": 2\n}"],
            ["into an empty file", "", r#"{"a": 1}"#, r#"{"b": 2}"#, r#"{"a": 1, "b": 2}"#],
            [
                "one key at two places",
                r#"{"m": 1}"#,
                r#"{"x": 2, "m": 1}"#,
                r#"{"m": 1, "x": 2}"#,
                r#"{"m": 1, "x": 2}"#,
            ],
            [
                "the last key removed",
                r#"{"a": 1, "b": 2}"#,
                r#"{"a": 1}"#,
                r#"{"a": 1, "b": 2, "c": 3}"#,
                r#"{"a": 1, "c": 3}"#,
            ],
            ["all keys removed", r#"{"a": 1, "b": 2}"#, r#"{"a": 1}"#, r#"{"b": 2}"#, "{}"],
            ["reordered", r#"{"a": 1, "b": 2}"#, r#"{"b": 2, "a": 1}"#, r#"{"a": 5, "b": 2}"#, r#"{"b": 2, "a": 5}"#],
            [
                "reformatted",
                r#"{"a":1,"b":2}"#,
                "{\n\t\"a\": 1,\n\t\"b\": 2\n}",
                r#"{"a":1,"b":3}"#,
                "{\n\t\"a\": 1,\n\t\"b\": 3\n}",
            ],
            ["one new object", "{}", r#"{"d": {"x": 1}}"#, r#"{"d": {"y": 2}}"#, r#"{"d": {"x": 1, "y": 2}}"#],
            ["appended elements", r#"["m"]"#, r#"["m", "z"]"#, r#"["m", "b"]"#, r#"["m", "b", "z"]"#],
            ["repeating numbers", "[0, 0, 1, 0]", "[0, 1, 1, 0]", "[0, 0, 1, 5]", "[0, 1, 1, 5]"],
            [
                "a moved element",
                r#"[{"id": 1, "n": 0}, {"id": 2, "n": 0}]"#,
                r#"[{"id": 2, "n": 0}, {"id": 1, "n": 0}]"#,
                r#"[{"id": 1, "n": 9}, {"id": 2, "n": 0}]"#,
                r#"[{"id": 2, "n": 0}, {"id": 1, "n": 9}]"#,
            ],
            [
                "comments",
                "{\n  // top\n  \"a\": 1 // one\n}",
                "{\n  // top\n  \"a\": 1, // one\n  \"b\": 2\n}",
                "{\n  // first\n  \"a\": 5 // one\n}",
                "{\n  // first\n  \"a\": 5, // one\n  \"b\": 2\n}",
            ],
            ["a sentence", r#"["a b c d e f"]"#, r#"["X b c d e f"]"#, r#"["a b c d e Y"]"#, r#"["X b c d e Y"]"#],
        ],
    );
}

#[test]
fn a_json_dispute_goes_to_the_earliest_side() {
    assert_conflicts(
        "s.json",
        disputed,
        &[
            [
                "one value",
                r#"{"p": 1, "n": "x"}"#,
                r#"{"p": 9, "n": "x"}"#,
                r#"{"p": 2, "n": "y"}"#,
                r#"{"p": 9, "n": "y"}"#,
            ],
            [
                "one new key",
                r#"{"m": 1}"#,
                r#"{"x": 2, "m": 1}"#,
                r#"{"m": 4, "\u0078": 3}"#,
                r#"{"m": 4, "\u0078": 2}"#,
            ],
            ["removed and changed", r#"{"a": 1, "b": 2}"#, r#"{"b": 2}"#, r#"{"a": 5, "b": 6}"#, r#"{"b": 6}"#],
            ["changed and removed", r#"{"a": 1, "b": 2}"#, r#"{"a": 5, "b": 2}"#, r#"{"b": 6}"#, r#"{"a": 5, "b": 6}"#],
            ["a name is one value", r#"["John Smith"]"#, r#"["Jon Smith"]"#, r#"["John Smyth"]"#, r#"["Jon Smith"]"#],
            ["a side that does not parse", "[1,\n2,\n3]", "[7,\n2,\n3]", "[1,\n2,\n3", "[7,\n2,\n3]"],
        ],
    );
}

#[test]
fn only_the_sides_that_lost_are_overruled() {
    let sides = [r#"{"a": 1, "b": 9}"#, r#"{"a": 7, "b": 2}"#, r#"{"a": 3, "b": 2}"#, r#"{"a": 7, "b": 2}"#];
    let merged = show(merge_all("s.json", r#"{"a": 1, "b": 2}"#, &sides));
    assert_eq!(merged, Shown::Disputed(r#"{"a": 7, "b": 9}"#.into(), vec![2]));
}

#[test]
fn tables_merge_by_row_and_cell() {
    const BASE: &str = "item,n,cost\npens,1,2\ninks,3,4\n";
    assert_clean(
        "t.csv",
        &[
            [
                "two cells",
                BASE,
                "item,n,cost\npens,7,2\ninks,3,4\n",
                "item,n,cost\npens,1,8\ninks,3,4\n",
                "item,n,cost\npens,7,8\ninks,3,4\n",
            ],
            ["two rows", "k,n\na,1\n", "k,n\na,1\nz,1\n", "k,n\na,1\nb,1\n", "k,n\na,1\nb,1\nz,1\n"],
            ["a column and a row", "k,n\na,1\n", "k,x,n\na,5,1\n", "k,n\na,2\nb,3\n", "k,x,n\na,5,2\nb,,3\n"],
            ["a last column and a row", "k,n\na,1\n", "k,n,x\na,1,5\n", "k,n\na,1\nb,3\n", "k,n,x\na,1,5\nb,3,\n"],
            ["two columns", "k,n\na,1\n", "k,n,y\na,1,5\n", "k,n,x\na,1,6\n", "k,n,x,y\na,1,6,5\n"],
            [
                "a removed column",
                BASE,
                "item,cost\npens,2\ninks,4\n",
                "item,n,cost\npens,1,9\ninks,3,4\n",
                "item,cost\npens,9\ninks,4\n",
            ],
            ["a renamed column", "k,n\na,1\n", "k,count\na,1\n", "k,n\na,2\n", "k,count\na,2\n"],
            ["moved columns", "k,n\na,1\n", "n,k\n1,a\n", "k,n\na,2\n", "n,k\n2,a\n"],
            [
                "sorted",
                BASE,
                "item,n,cost\ninks,3,4\npens,1,2\n",
                "item,n,cost\npens,5,2\ninks,3,4\nz,0,0\n",
                "item,n,cost\ninks,3,4\npens,5,2\nz,0,0\n",
            ],
            [
                "a renamed row",
                BASE,
                "item,n,cost\nnibs,1,2\ninks,3,4\n",
                "item,n,cost\npens,1,9\ninks,3,4\n",
                "item,n,cost\nnibs,1,9\ninks,3,4\n",
            ],
            ["requoted", "k,n\na,1\n", "\"k\",\"n\"\n\"a\",\"1\"\n", "k,n\na,2\n", "\"k\",\"n\"\n\"a\",\"2\"\n"],
            ["spaced out", "k,n\na,1\n", "k, n\na, 1\n", "k,n\na,2\n", "k, n\na, 2\n"],
            ["a new delimiter", "k,n\na,1\n", "k;n\na;1\n", "k,n\na,1\nb;c,2\n", "k;n\na;1\n\"b;c\";2\n"],
            [
                "a line break in a cell",
                "k,t,n\na,\"x\ny\",1\n",
                "k,t,n\na,\"x\nz\",1\n",
                "k,t,n\na,\"x\ny\",2\n",
                "k,t,n\na,\"x\nz\",2\n",
            ],
            [
                "a title",
                "Stock\n\nk,n\na,1\n",
                "Stock\n\nk,n,x\na,1,5\n",
                "Stock\n\nk,n\na,2\n",
                "Stock\n\nk,n,x\na,2,5\n",
            ],
            [
                "one day in a log",
                "day,who\n2026-01-01,a\n",
                "day,who\n2026-01-01,a\n2026-01-02,b\n",
                "day,who\n2026-01-01,a\n2026-01-02,c\n",
                "day,who\n2026-01-01,a\n2026-01-02,b\n2026-01-02,c\n",
            ],
        ],
    );
    assert_conflicts(
        "t.csv",
        disputed,
        &[
            ["one cell", "k,n,m\na,1,2\n", "k,n,m\na,5,2\n", "k,n,m\na,6,7\n", "k,n,m\na,5,7\n"],
            ["one new key", "id,n\n1,a\n", "id,n\n1,a\n2,b\n", "id,n\n1,a\n2,c\n", "id,n\n1,a\n2,b\n"],
            ["a removed row", "k,n\na,1\nb,2\n", "k,n\nb,2\n", "k,n\na,5\nb,6\n", "k,n\nb,6\n"],
            ["a removed column", "k,n,m\na,1,2\n", "k,m\na,2\n", "k,n,m\na,5,6\n", "k,m\na,6\n"],
        ],
    );
}

#[test]
fn a_merge_that_would_not_parse_or_would_repeat_a_key_is_a_dispute() {
    let base = "a = 1\nb = 2\nc = 3\nd = 4\n";
    let rows = [[
        "a key twice",
        base,
        "x = 1\na = 1\nb = 2\nc = 3\nd = 4\n",
        "a = 1\nb = 9\nc = 3\nd = 4\nx = 2\n",
        "x = 1\na = 1\nb = 9\nc = 3\nd = 4\n",
    ]];
    assert_conflicts("c.toml", disputed, &rows);
    assert_conflicts("c.ini", disputed, &rows);
    assert_conflicts(
        "c.yml",
        disputed,
        &[
            [
                "a key twice",
                "a: 1\nb: 2\nc: 3\n",
                "x: 1\na: 1\nb: 2\nc: 3\n",
                "a: 7\nb: 2\nc: 3\nx: 2\n",
                "x: 1\na: 7\nb: 2\nc: 3\n",
            ],
            [
                "its parent removed",
                "a:\n  x: 1\nb:\n  y: 2\n",
                "a:\n  x: 1\n",
                "a:\n  x: 1\nb:\n  y: 2\n  z: 3\n",
                "a:\n  x: 1\n",
            ],
        ],
    );
    assert_conflicts(
        "c.xml",
        disputed,
        &[[
            "an attribute twice",
            r#"<a m="1" n="2"/>"#,
            r#"<a x="1" m="1" n="2"/>"#,
            r#"<a m="1" n="2" x="2"/>"#,
            r#"<a x="1" m="1" n="2"/>"#,
        ]],
    );
}

#[test]
fn no_key_ends_up_under_a_heading_that_neither_side_put_it_under() {
    let (prod, test) = ("[prod]\nhost=1\n", "\n[test]\nhost=2\n");
    let (both, wiping) = (format!("{prod}{test}"), format!("{prod}{test}wipe=true\n"));
    for (path, base, sides) in [
        ("s.toml", &both[..], [prod, &wiping]),
        ("s.ini", &both, [prod, &wiping]),
        ("s.yml", "a:\n  x: 1\n", ["top:\n  a:\n    x: 1\n", "a:\n  x: 1\n  z: 3\n"]),
    ] {
        let Shown::Disputed(text, _) = show(merge_all(path, base, &sides)) else { panic!("{path} merged") };
        assert_eq!(text.trim_end(), sides[0].trim_end());
    }
}

#[test]
fn other_data_and_source_code_merge_as_text() {
    assert_clean(
        "c.yaml",
        &[
            [
                "two entries",
                "- n: a\n  on: yes\n",
                "- n: a\n  on: yes\n- n: c\n  on: yes\n",
                "- n: a\n  on: yes\n- n: b\n  on: yes\n",
                "- n: a\n  on: yes\n- n: b\n  on: yes\n- n: c\n  on: yes\n",
            ],
            [
                "a template",
                "{{ if x }}\na: 1\nb: 2\n",
                "{{ if x }}\na: 5\nb: 2\n",
                "{{ if x }}\na: 1\nb: 6\n",
                "{{ if x }}\na: 5\nb: 6\n",
            ],
        ],
    );
    assert_clean(
        "c.xml",
        &[[
            "one line",
            "<a><b>1</b><c>2</c></a>",
            "<a><b>7</b><c>2</c></a>",
            "<a><b>1</b><c>8</c></a>",
            "<a><b>7</b><c>8</c></a>",
        ]],
    );
    assert_clean(
        "m.py",
        &[
            [
                "a pattern of one line",
                "from a import x\n",
                "from a import x\nfrom b import y\n",
                "from a import x\nfrom b2 import y2\n",
                "from a import x\nfrom b import y\nfrom b2 import y2\n",
            ],
            ["two arguments", "f(1,x)\n", "f(2,x)\n", "f(1,y)\n", "f(2,y)\n"],
            [
                "two imports",
                "import os\n",
                "import os\nimport sys\n",
                "import os\nimport re\n",
                "import os\nimport re\nimport sys\n",
            ],
        ],
    );
    assert_conflicts(
        "m.py",
        disputed,
        &[
            ["one value", "x = 1\ny = 2\n", "x = 5\ny = 2\n", "x = 6\ny = 7\n", "x = 5\ny = 7\n"],
            [
                "one function",
                "pass\n",
                "pass\ndef f():\n  return 1\n",
                "pass\ndef f():\n  go()\n",
                "pass\ndef f():\n  return 1\n",
            ],
            [
                "a line in a block that moved",
                "a()\nb()\n",
                "if x:\n  a()\n  b()\n",
                "a()\nc()\nb()\n",
                "if x:\n  a()\n  b()\n",
            ],
        ],
    );
}

#[test]
fn the_name_or_else_the_text_says_who_reads_a_file() {
    let outcome = |path: &str, start: &str| {
        let [base, a, b] = ["one", "two", "three"].map(|word| format!("{start}say {word}\n"));
        show(merge_all(path, base, &[a, b]))
    };
    for (path, start) in [("README", ""), ("dir.d/notes", ""), ("A.TXT", ""), ("Minutes 3.4", "")] {
        assert!(matches!(outcome(path, start), Shown::Marked(_)), "{path}");
    }
    let programs = ["Makefile", "Dockerfile", ".bashrc", "CMakeLists.txt", "requirements-dev.txt", "x.unheard"];
    for (path, start) in programs.map(|path| (path, "")).into_iter().chain([("run", "#!/bin/sh\n"), ("conf", "a=1\n")])
    {
        assert!(matches!(outcome(path, start), Shown::Disputed(..)), "{path}");
    }
    for (path, start) in [("a.pdf", ""), ("scan", "%PDF-1.4\n"), ("key.txt", "-----BEGIN PGP MESSAGE-----\n")] {
        assert_eq!(outcome(path, start), Shown::Unmergeable, "{path}");
    }
}

/// Each row is a path, the base and two sides, which must be a dispute in either order.
#[track_caller]
fn assert_disputed(rows: &[[&str; 4]]) {
    for &[path, base, a, b] in rows {
        for sides in [[a, b], [b, a]] {
            let merged = show(merge_all(path, base, &sides));
            assert!(matches!(merged, Shown::Disputed(..)), "{sides:?} gave {merged:?}");
        }
    }
}

#[test]
fn a_key_stays_in_its_own_record() {
    let toml = ["[[user]]\nname = 'ann'\n", "\n[[user]]\nname = 'bob'\n", "admin = true\n", "[[user]]\nname = 'cy'\n"];
    let yaml = ["- host: ann\n", "- host: bob\n", "  admin: true\n", "- host: cy\n"];
    for (path, [ann, bob, admin, cy]) in [("u.toml", toml), ("u.yaml", yaml)] {
        let base = [ann, bob].concat();
        let promoted = [ann, bob, admin].concat();
        assert_disputed(&[[path, &base, &promoted, ann]]);
        for sides in [[&promoted, &[ann, bob, cy].concat()], [&[ann, bob, cy].concat(), &promoted]] {
            let (Shown::Clean(text) | Shown::Disputed(text, _)) = show(merge_all(path, &base, &sides)) else {
                panic!()
            };
            assert!(!text.contains(&[cy, admin].concat()), "{text}");
        }
        let [renamed, both] = [&base, &promoted].map(|text| text.replace("bob", "rob"));
        assert_clean(path, &[["a renamed record", &base, &promoted, &renamed, &both]]);
    }
}

#[test]
fn settings_are_checked_however_they_are_written() {
    assert_disputed(&[
        ["s.properties", "a: 1\nb: 2\n", "port: 1\na: 1\nb: 2\n", "a: 1\nb: 2\nport: 2\n"],
        ["s.ini", "[a]\nx: 1\n\n[b]\ny: 2\n", "[a]\nx: 1\n\n[b]\ny: 2\nz: 3\n", "[a]\nx: 1\n"],
        [".env", "A=1\nB=2\n", "export P=1\nA=1\nB=2\n", "A=1\nB=2\nP=2\n"],
    ]);
    let [base, a, b, both] =
        [("", ""), ("  https://a\n", ""), ("", "  https://b\n"), ("  https://a\n", "  https://b\n")]
            .map(|(first, last)| format!("[x]\nlinks =\n{first}  one\n  two\n{last}"));
    assert_clean("s.ini", &[["a value that runs on", &base, &a, &b, &both]]);
}

#[test]
fn no_comment_in_json_is_dropped_unannounced() {
    assert_disputed(&[
        ["s.json", r#"{"a":{"x":1},"b":2}"#, r#"{"b":2}"#, r#"{"a":{"x":1 /* keep */},"b":2}"#],
        ["s.json", r#"{"a":[1]}"#, r#"{"a":5}"#, r#"{"a":[1 /* why */]}"#],
    ]);
    let row = ["emptied", r#"{"a":1,"b":2}"#, "{\"a\":1\n// b has moved\n}", r#"{"b":2}"#, "{\n// b has moved\n}"];
    assert_clean("s.json", &[row]);
}

#[test]
fn two_records_never_come_to_share_an_id_unannounced() {
    assert_disputed(&[
        ["r.json", r#"[{"id":1,"n":"a"}]"#, r#"[{"id":9,"n":"a"}]"#, r#"[{"id":1,"n":"a"},{"id":9,"n":"c"}]"#],
        ["r.csv", "id,n\n1,a\n", "id,n\n9,a\n", "id,n\n1,a\n9,c\n"],
    ]);
}

#[test]
fn a_new_row_follows_its_columns() {
    let years = ["id,2023,2024\n1,10,20\n2,30,40\n", "ID, 2024, 2023\n1,20,10\n2,40,30\n"];
    let respelled = [years[0], "id,2024,2023\n1,20.0,10.0\n2,40.0,30.0\n"];
    let values = ["ann,10,20\nbo,30,40\ncy,50,60\n", "ann,20,10\nbo,30,40\ncy,50,60\n"];
    let cities = ["id,city\n1,Oslo\n2,Rome\n", "id,town\n1,Oslo\n2,Rome\n"];
    for ([base, changed], added, wanted) in [
        (years, "3,5,6\n", "3,6,5\n"),
        (respelled, "3,5,6\n", "3,6,5\n"),
        (values, "di,7,8\n", "di,7,8\n"),
        (cities, "3,Lima\n", "3,Lima\n"),
    ] {
        assert_clean("t.csv", &[[changed, base, changed, &[base, added].concat(), &[changed, wanted].concat()]]);
    }
    assert_disputed(&[["t.csv", cities[0], "id,age\n1,31\n2,45\n", &[cities[0], "3,Lima\n"].concat()]]);
}
