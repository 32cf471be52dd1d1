//! Upkeep that is killed or runs beside other commands, and stores that are read-only or shared.

use std::io::Write;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::support::{BIN, Run, Sandbox, wait_until};
use crate::upkeep::{assert_whole, gc, stored, tree, two_snapshots};
use crate::upkeep_damage::rot_packed;

/// Kills `snapdir COMMAND` before each of its renames and removals in turn, always starting from the store as it
/// is now, and calls `check` after each.
fn kill_at_every_step(sandbox: &Sandbox, command: &str, check: impl Fn()) {
    sandbox.sh("cp -a ../store before").ok();
    for calls in ["/^rename", "/^unlink"] {
        for step in 1.. {
            let run = sandbox.sh(&format!(
                "rm -rf ../store; cp -a before ../store
                 exec strace -o /dev/null -e 'inject={calls}:signal=KILL:when={step}' snapdir {command}"
            ));
            if run.code.is_some() {
                assert!(run.ok().code.is_some() && step > 2, "{command} ended before step {step}");
                break;
            }
            check();
        }
    }
}

#[test]
#[ignore = "needs strace, and leave to trace"]
fn gc_survives_a_kill_at_every_step() {
    let (sandbox, _) = two_snapshots();
    tree(&sandbox, "c", 40..45, 3..4);
    sandbox.sh("snapdir stage c --tag c; snapdir rm a c").ok();
    let stored_bytes = || sandbox.run(&["info", "--json"]).ok().json()["stored_bytes"].as_u64().unwrap();
    let least =
        sandbox.sh("cp -a ../store clean; snapdir --store clean gc >&2; snapdir --store clean info --json");
    let least = least.ok().json()["stored_bytes"].as_u64().unwrap();
    kill_at_every_step(&sandbox, "gc", || {
        assert_whole(&sandbox, "b");
        gc(&sandbox, &[]);
        assert_eq!((stored_bytes(), stored(&sandbox, ".tmp", "").len()), (least, 0));
        sandbox.run(&["stage", "a", "--tag", "a"]).ok();
        assert_whole(&sandbox, "a");
    });
}

#[test]
#[ignore = "needs strace, and leave to trace"]
fn repair_survives_a_kill_at_every_step() {
    let (sandbox, _) = two_snapshots();
    sandbox.run(&["push", "a", "backup"]).ok();
    rot_packed(&sandbox, "a/small-0");
    kill_at_every_step(&sandbox, "verify --repair", || {
        sandbox.sh("snapdir verify b; snapdir verify --repair").ok();
        assert_eq!(sandbox.run(&["pull", "backup", "a", "--json"]).ok().json()["objects"], 1);
        assert_whole(&sandbox, "a");
    });
}

#[test]
fn gc_waits_for_a_transfer_that_relies_on_what_it_would_free() {
    let (sandbox, [a, _]) = two_snapshots();
    sandbox.sh("snapdir send-pack --ids /dev/null --manifest-id a >rest.pack; snapdir rm a").ok();
    let mut receiver = sandbox.command(&["receive-pack"]).stdin(Stdio::piped()).spawn().unwrap();
    let pack = sandbox.read("rest.pack");
    receiver.stdin.as_mut().unwrap().write_all(&pack[..20]).unwrap();
    wait_until("the receiver has its session", || !stored(&sandbox, ".tmp", "/lock").is_empty());

    let log = std::fs::File::create(sandbox.path("log")).unwrap();
    let collector = sandbox.command(&["gc", "--older-than", "0"]).stderr(log).spawn().unwrap();
    wait_until("gc says that it waits", || sandbox.read("log").starts_with(b"waiting for other commands"));
    receiver.stdin.take().unwrap().write_all(&pack[20..]).unwrap();
    Run::wait(receiver).ok();
    Run::wait(collector).ok().prints("(0 objects)");
    sandbox.run(&["tag", "a", &a]).ok();
    assert_whole(&sandbox, "a");
}

#[test]
fn gc_is_safe_beside_every_other_command_though_it_is_killed_at_random() {
    let (sandbox, _) = two_snapshots();
    for (n, dir) in (1..).zip(["staged", "pushed", "fetched"]) {
        // Each shares objects with the next, so one writer finds present what another has just given up.
        tree(&sandbox, dir, 20 * n..20 * n + 40, n + 2..n + 4);
    }
    sandbox.sh("snapdir --store other stage pushed --tag pushed; tar -cf fetched.tar -C fetched .").ok();
    let used = |dir| format!("snapdir checkout {dir} {dir}.out; diff -r {dir} {dir}.out; rm -r {dir}.out");
    let scripts = [
        format!("snapdir stage staged --tag staged; {}; snapdir rm staged", used("staged")),
        format!("snapdir --store other push pushed ../store; {}; snapdir rm pushed", used("pushed")),
        format!("snapdir fetch fetched.tar --tag fetched; {}; snapdir rm fetched", used("fetched")),
        format!("{}; snapdir cat a small-3 | cmp - a/small-3; snapdir verify", used("b")),
    ];
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let collector = scope.spawn(|| {
            let (mut rng, mut longest) = (fastrand::Rng::with_seed(snapdir_testkit::seed()), Duration::ZERO);
            let mut freed = 0;
            while !done.load(Relaxed) {
                let start = Instant::now();
                freed += gc(&sandbox, &["--older-than", "0"])["freed_objects"].as_u64().unwrap();
                longest = longest.max(start.elapsed()).min(Duration::from_millis(100));
                let mut victim = sandbox.command(&["gc", "--older-than", "0"]).spawn().unwrap();
                std::thread::sleep(longest.mul_f64(rng.f64()));
                victim.kill().unwrap();
                assert!(matches!(Run::wait(victim).code, None | Some(0)));
            }
            freed
        });
        let rounds = |script: &String| {
            for _ in 0..8 {
                // gc gets its turn only when nothing else runs.
                sandbox.sh(&format!("{script}; sleep 0.1")).ok();
            }
        };
        let users = scripts.each_ref().map(|script| scope.spawn(move || rounds(script)));
        let results = users.map(|user| user.join());
        done.store(true, Relaxed);
        assert!(results.iter().all(Result::is_ok) && collector.join().unwrap() > 0);
    });
    assert_whole(&sandbox, "a");
}

#[test]
fn several_writers_create_and_fill_one_store_at_once() {
    let sandbox = Sandbox::new();
    let dirs: Vec<_> = (0..6).map(|n| format!("v{n}")).collect();
    (0..).zip(&dirs).for_each(|(n, dir)| tree(&sandbox, dir, 10 * n..10 * n + 100, n..n + 3));
    let writers: Vec<_> =
        dirs.iter().map(|dir| sandbox.command(&["stage", dir, "--tag", dir]).spawn().unwrap()).collect();
    writers.into_iter().for_each(|writer| drop(Run::wait(writer).id()));
    assert_eq!(sandbox.run(&["verify", "--json"]).ok().json()["objects"], 150 + 8);
    assert_eq!(gc(&sandbox, &[])["freed_objects"], 0);
    dirs.iter().for_each(|dir| assert_whole(&sandbox, dir));
}

#[test]
fn a_read_only_store_can_be_read_and_says_why_it_cannot_be_changed() {
    for loss in ["", "rm -f ../store/.lock ../store/.packs/*.idx"] {
        let sandbox = Sandbox::unprivileged();
        sandbox.sample("v");
        sandbox
            .sh(&format!(
                "seq 99999 >v/large; snapdir stage v --tag v; snapdir stage v/a.b --tag part; echo new >v/a/new
                 snapdir rm $(snapdir stage v/a); rm v/a/new; {loss}
                 chmod -R a-w ../store"
            ))
            .ok();
        assert_whole(&sandbox, "v");
        sandbox
            .sh("snapdir list; snapdir info; snapdir cat v foo.txt; snapdir push v copy; snapdir verify v")
            .ok();
        assert_eq!(gc(&sandbox, &["--dry-run"])["freed_objects"], 1);
        for command in
            [&["gc"][..], &["rm", "part"], &["verify", "--repair"], &["stage", "v/a"], &["tag", "x", "v"]]
        {
            sandbox.run(command).exits(1).says("Permission denied").says("check the permissions");
        }
        sandbox.run(&["verify", "part"]).ok();
    }
}

#[test]
#[ignore = "needs root"]
fn a_unix_group_shares_a_store_whatever_the_umasks() {
    let sandbox = Sandbox::new();
    tree(&sandbox, "a", 0..20, 0..2);
    tree(&sandbox, "b", 10..30, 1..3);
    sandbox
        .sh(&format!(
            "rm ../bin/snapdir; cp '{BIN}' ../bin; chmod 755 .. ../bin; chmod 777 .
             snapdir --store other stage a --tag a; snapdir --store other send-pack a >a.pack
             install -d -m 770 -g 60000 ../store"
        ))
        .ok();
    let member = |uid: u32, script: &str| {
        let ids = [format!("--reuid={uid}"), format!("--regid={uid}"), "--groups=60000".to_owned()];
        Run::of(sandbox.program("setpriv").args(ids).args(["sh", "-ec", &format!("umask 077; {script}")]))
    };
    let (ada, bob) = (60001, 60002);
    member(ada, "head -c -100 a.pack | snapdir receive-pack").exits(75);
    assert_eq!(member(bob, "snapdir pull other a --json").ok().json()["objects"], 0);
    member(ada, "snapdir stage b --tag b; snapdir checkout a a.out --link; diff -r a a.out").ok();
    member(bob, "snapdir tag b a --force; snapdir tag b $(snapdir id b) --force; snapdir list").ok();
    member(ada, "snapdir rm a").ok();
    member(bob, "snapdir gc").ok().prints("11 objects");
    member(ada, "snapdir verify").ok();
    rot_packed(&sandbox, "b/small-15");
    member(ada, "snapdir verify --repair").ok().says("incomplete");
    member(bob, "snapdir stage b; snapdir gc --older-than 0").ok();
    member(ada, "snapdir verify; snapdir checkout b b.out; diff -r b b.out").ok();
    assert_eq!(stored(&sandbox, ".damaged", "").len(), 0);
    let outsider = ["--reuid=60003", "--regid=60003", "--clear-groups", "snapdir", "list"];
    Run::of(sandbox.program("setpriv").args(outsider)).exits(1).says("Permission denied");
}
