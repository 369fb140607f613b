use simulations::scheduling::{Deployment, Policy, ProxyCount, simulate};

use super::trace;

const SOUND: &str = r#"clouds = [{ name = "a", users = ["ann"] },
    { name = "b", users = ["bob"] }]
proxies = [{ name = "p" },
    { name = "q" }]
links = [{ between = ["a", "p"], mbps = 1 },
    { between = ["p", "q"], mbps = 2 },
    { between = ["q", "b"], mbps = 3 }]"#;

#[test]
fn a_mistake_is_named_with_its_line() {
    for (right, wrong, want) in [
        ("mbps = 2", "mpbs = 2", "line 6: unknown field `mpbs`"),
        ("mbps = 2", "mbps = '2'", "line 6: invalid type: string \"2\", expected a number"),
        ("mbps = 2", "mbps = 0", "line 6: a rate has to be"),
        ("mbps = 2", "mbps = nan", "line 6: a rate has to be"),
        ("mbps = 2", "mbps = 2, round_trip_ms = -1", "line 6: round_trip_ms has to be"),
        ("mbps = 3", "mbps = 3, changes = [{ at_s = 1, mbps = 0 }]", "line 7: the link never comes back"),
        (r#"["q", "b"]"#, r#"["q", "c"]"#, "line 7: no cloud or proxy is called `c`"),
        (r#"["q", "b"]"#, r#"["a", "b"]"#, "line 7: clouds are linked only to proxies"),
        (r#"["q", "b"]"#, r#"["q", "p"]"#, "line 7: these two are linked already"),
        (r#"["q", "b"]"#, r#"["q", "a"]"#, "line 2: no link joins `b` to a proxy"),
        (r#"["p", "q"]"#, r#"["p", "b"]"#, "line 4: no link joins `q` and `p`"),
        (r#"name = "q""#, r#"name = "a""#, "line 4: the name `a` is used twice"),
        (r#"name = "q""#, r#"name = "q", count = 64"#, "that makes 65 proxies"),
        ("bob", "ann", "line 2: the user `ann` is listed twice"),
    ] {
        let refusal = Deployment::read(SOUND.replace(right, wrong).as_bytes()).unwrap_err();
        assert!(refusal.starts_with(want), "{wrong}: {refusal}");
    }
}

#[test]
fn users_save_in_their_own_clouds_and_each_way_has_its_rate() {
    let deployment = Deployment::read(SOUND.replace("mbps = 1", "mbps = 1, mbps_back = 0.1").as_bytes()).unwrap();
    let play =
        |user| simulate(&trace(&format!("0,{user},create,x,125000")), &deployment, Policy::Fup, ProxyCount::Adaptive);
    assert_eq!(["ann", "bob"].map(|user| play(user).unwrap().delays[0].round()), [2.0, 11.0]);
    assert!(play("cy").unwrap_err().starts_with("no cloud has the user cy"));
}
