//! Merges that must not happen, and the record of those that do.

use super::trial::{ONLOOKER, Trial};

/// A text of 100,000 characters, with a further paragraph at each of these places.
fn book(additions: &[usize]) -> String {
    let added = |line| if additions.contains(&line) { format!("An aside\nat {line}.\n\n") } else { String::new() };
    (0..4000).map(|line| format!("{}This is paragraph {line:04}.\n\n", added(line))).collect()
}

#[test]
fn an_older_copy_of_a_long_text_is_replaced_merged_or_set_aside_but_never_joined_to_it() {
    let [old, of_a, of_b] = [book(&[]), book(&[500, 3000]), book(&[1500])];
    let while_b_is_away = |forgetting: &str| {
        let mut trial = Trial::of_folders(&[("book.md", &old)]);
        trial.save("a", "book.md", &of_a);
        trial.bench.run(&["sync", "--once", "a", ONLOOKER]).exits(0);
        let state = trial.status()["state_folder"].as_str().unwrap().to_owned();
        trial.bench.environment.push(("STATE".into(), state));
        trial.bench.shell(forgetting);
        trial
    };
    let (nothing, stored_versions, whole_state) = ("true", r#"rm -r "$STATE/content""#, r#"rm -r "$STATE""#);

    for forgetting in [nothing, stored_versions] {
        let trial = while_b_is_away(forgetting);
        assert_eq!(trial.sync()["totals"]["merged"], 0);
        assert!(trial.agreed().len() == 1 && trial.bench.text("b/book.md") == of_a, "{forgetting}");
        trial.ends_soundly();
    }

    for (forgetting, on_b) in [(stored_versions, &of_b), (whole_state, &old)] {
        let trial = while_b_is_away(forgetting);
        trial.save("b", "book.md", on_b);
        trial.sync_needing_a_person();
        let kept: Vec<Vec<u8>> = trial.tree("b").into_values().flatten().collect();
        assert!(trial.agreed().len() == 2 && [&of_a, on_b].iter().all(|text| kept.contains(&text.as_bytes().to_vec())));
        trial.ends_soundly();
    }

    let trial = while_b_is_away(nothing);
    trial.bench.put("b/book.md", &of_b);
    trial.note_given_up("a", "book.md");
    trial.note_saved(book(&[500, 1500, 3000]));
    trial.sync();
    assert_eq!(trial.agreed().len(), 1);
    trial.ends_soundly();
    let log = trial.history("book.md");
    assert_eq!(log[0]["change"], "merged");
    for (author, text) in [("a", &of_a), ("b", &of_b)] {
        let input = log.iter().find(|row| row["author"] == author).unwrap();
        assert!(log[0]["parents"].as_array().unwrap().contains(&input["version"]));
        trial.restore("book.md", input);
        assert!(trial.bench.text("b/book.md") == *text, "{author}");
    }
}
