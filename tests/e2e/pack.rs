//! The plumbing: `send-pack`, `receive-pack`, `objects-needed` and `version`.

use snapdir_core::ObjectId;

use crate::support::{SAMPLE_ID, Sandbox};

const VECTORS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/spec/vectors/snappack");

fn with_sample() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sample("v");
    assert_eq!(sandbox.run(&["stage", "v", "--tag", "v1"]).id(), SAMPLE_ID);
    sandbox
}

#[test]
fn a_snapshot_crosses_a_pipe_or_a_file_in_every_format() {
    let sandbox = with_sample();
    for (format, magic) in [("v1", "SNAPPACK 1\n"), ("zstd", "SNAPPACK 1Z\n"), ("auto", "SNAPPACK 1Z\n")] {
        let send = format!("snapdir send-pack v1 --pack-format {format}");
        let piped = sandbox.sh(&format!("{send} | tee saved | snapdir --store {format} receive-pack"));
        assert_eq!(piped.says("received 4 objects (18 B, 4 new) and the manifest").id(), SAMPLE_ID);
        assert!(sandbox.read("saved").starts_with(magic.as_bytes()));
        assert_eq!(
            sandbox.sh(&format!("snapdir --store {format} receive-pack <saved")).says("0 new").id(),
            SAMPLE_ID
        );
        sandbox.run(&["--store", format, "checkout", SAMPLE_ID, &format!("{format}.out")]).ok();
        sandbox.assert_same_tree("v", &format!("{format}.out"));
    }
}

#[test]
fn an_incremental_copy_can_be_piped_by_hand() {
    let sandbox = with_sample();
    sandbox.sh("snapdir send-pack v1 | snapdir --store there receive-pack; echo new >v/new").ok();
    let id = sandbox.run(&["stage", "v", "--tag", "v2"]).id();
    let run = sandbox.sh(&format!(
        "snapdir ls --objects v2 | snapdir --store there objects-needed |
         snapdir send-pack --ids - --manifest-id v2 | snapdir --store there receive-pack --require-manifest {id}"
    ));
    assert_eq!(run.says("received 1 object (4 B, 1 new)").id(), id);
}

#[test]
fn each_vector_gives_the_exit_code_of_the_specification() {
    let sandbox = Sandbox::new();
    let mut seen = 0;
    for name in
        snapdir_util::fs::list(VECTORS.as_ref()).unwrap().iter().filter(|name| name.ends_with(".pack"))
    {
        let code = [("valid-", 0), ("cut-", 75), ("damaged-", 3)]
            .iter()
            .find(|(p, _)| name.starts_with(p))
            .unwrap()
            .1;
        let run = sandbox.sh(&format!("snapdir --store {name} receive-pack <'{VECTORS}/{name}'")).exits(code);
        let committed = sandbox.sh(&format!("find {name} -path '*/.manifests/*' -type f")).ok().stdout;
        assert_eq!(committed.lines().count(), run.stdout.lines().count(), "{name}");
        assert!(code == 0 || committed.is_empty(), "{name}");
        seen += 1;
    }
    assert!(seen > 30);
}

#[test]
fn objects_before_a_cut_are_not_needed_again() {
    let sandbox = with_sample();
    let [foo, bar] = [b"foo\n", b"bar\n"].map(|bytes| ObjectId::of(bytes));
    sandbox.write("ids", format!("{bar}\n\n{foo}\r\n{bar}"));
    let needed = || sandbox.sh("snapdir --store there objects-needed <ids").ok().stdout;
    assert_eq!(needed(), format!("{bar}\n{foo}\n"));
    assert!(!sandbox.path("there").exists(), "a question creates no store");
    let stream = sandbox.run(&["send-pack", "--ids", "ids"]).ok().stdout;
    assert_eq!(stream, format!("SNAPPACK 1\nobj {bar} 4\nbar\nobj {foo} 4\nfoo\nend\n"));
    sandbox.write("cut", &stream[..stream.len() - 6]);
    sandbox.sh("snapdir --store there receive-pack <cut").exits(75).says("cut short");
    assert_eq!(needed(), format!("{foo}\n"));
}

#[test]
fn a_malformed_list_fails_with_no_output() {
    let sandbox = with_sample();
    sandbox.write("ids", format!("{}\n{}\n", ObjectId::of(b"absent"), SAMPLE_ID.to_uppercase()));
    for command in ["objects-needed", "send-pack --ids -"] {
        assert_eq!(sandbox.sh(&format!("snapdir {command} <ids")).exits(2).says("line 2").stdout, "");
    }
}

#[test]
fn a_sender_stops_before_the_end_at_a_missing_or_damaged_object() {
    let sandbox = Sandbox::new();
    sandbox.write("d/file", "sound content");
    let id = sandbox.run(&["stage", "d"]).id();
    let absent = sandbox.sh(&format!("echo {SAMPLE_ID} | snapdir send-pack --ids -")).exits(3).says("lacks");
    assert_eq!(absent.stdout, "SNAPPACK 1\n");
    sandbox.sh("grep -rl 'sound content' ../store | xargs sed -i 's/sound content/wrong content/'").ok();
    assert_eq!(sandbox.run(&["send-pack", &id]).exits(3).says("damaged").stdout, "SNAPPACK 1\n");
}

#[test]
fn another_manifest_than_the_required_one_is_refused() {
    let (sandbox, other) = (with_sample(), ObjectId::of(b"other"));
    let script =
        format!("snapdir send-pack v1 | snapdir --store there receive-pack --require-manifest {other}");
    sandbox.sh(&script).exits(3).says(&format!("expected the manifest {other}"));
    sandbox.run(&["--store", "there", "ls", SAMPLE_ID]).exits(4);
}

#[test]
fn a_reader_that_leaves_is_a_failure_of_send_pack() {
    let sandbox = Sandbox::new();
    sandbox.write("d/file", snapdir_testkit::noise(1, 3 << 20));
    let id = sandbox.run(&["stage", "d"]).id();
    sandbox.sh(&format!("(snapdir send-pack {id} || echo exit $? >&2) | head -c 1")).says("exit 75");
}

#[test]
fn an_object_larger_than_the_memory_allowed_goes_through() {
    let sandbox = Sandbox::new();
    let id = sandbox.sh("mkdir d; truncate -s 160M d/zeros; snapdir stage d").id();
    let received = sandbox.sh(&format!(
        "ulimit -d 100000; snapdir send-pack {id} --pack-format auto | snapdir --store a receive-pack >&2
         snapdir --store a push {id} b"
    ));
    assert_eq!(received.says("(160.0 MiB, 1 new)").id(), id);
}

#[test]
fn a_terminal_is_refused() {
    let sandbox = with_sample();
    for command in ["send-pack v1", "receive-pack"] {
        let run =
            sandbox.sh(&format!("script -qec 'snapdir {command}' /dev/null")).exits(2).prints("terminal");
        assert!(!run.stdout.contains("SNAPPACK"));
    }
}

#[test]
fn capabilities_start_with_those_of_upstream() {
    let caps = "caps=objects-needed,send-pack,receive-pack,snappack-zstd,manifest-extensions,serve-1";
    let line = format!("snapdir {} wire=1 {caps}\n", env!("CARGO_PKG_VERSION"));
    assert_eq!(Sandbox::new().run(&["version", "--capabilities"]).ok().stdout, line);
}
