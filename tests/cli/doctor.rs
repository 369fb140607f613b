//! `doctor`, and what a package installs beside the program.

use cloud_adapters::rig::free_port;

use crate::workbench::{CONFIG, Workbench};

#[test]
fn the_doctor_names_each_thing_to_mend() {
    let bench = Workbench::synced(&[("d/x", "")]);
    let before = bench.whole_tree("b");
    bench
        .run(&["doctor"])
        .exits(0)
        .says("can be read and watched")
        .says("the folders need")
        .says(" free")
        .says("All is well.");
    assert!(bench.whole_tree("b") == before);

    bench.put(CONFIG, "[sync]\n\npol = '5s'\n");
    bench.run(&["doctor"]).exits(1).says("line 3: there is no key `pol` here; the nearest is `poll`");
    let silent = format!("endpoint = 'http://127.0.0.1:{}'\naccess_key_id = 'a'\nsecret_access_key = 'b'", free_port());
    bench.put(CONFIG, format!("[remotes.store]\ntype = 's3'\n{silent}\n"));
    bench.shell("mv b elsewhere");
    bench
        .run(&["doctor", "store:bucket"])
        .exits(1)
        .says("mount its disk")
        .says("MEND  store:/bucket: cannot reach")
        .says("2 things to mend");
}

#[test]
fn completions_and_man_pages_cover_the_commands() {
    let bench = Workbench::new();
    bench.put("completions", bench.run(&["completions", "bash"]).exits(0).out);
    bench.shell("source completions; COMP_WORDS=(cloudweave snap); COMP_CWORD=1; _cloudweave cloudweave snap cloudweave; [[ $COMPREPLY == snapshot ]]");
    bench.run(&["manual", "man"]).exits(0);
    assert!(bench.text("man/cloudweave-sync.1").contains("database"));
}
