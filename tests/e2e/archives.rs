//! Archives as they are published. The right tree always comes from a real tool's own extraction.

use snapdir_testkit::http::{Content, Server};

use crate::support::{Run, Sandbox};

/// A sandbox with a tree `t` that has something of everything, and compresses into several blocks.
pub(crate) fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("t/noise", snapdir_testkit::noise(1, 150_000));
    sandbox
        .sh("mkdir -p t/d/empty; seq 60000 >t/d/numbers; : >t/zero; echo hi >'t/d/two words'
             chmod 750 t/d; chmod 755 t/noise; chmod 400 t/zero; ln -s d/numbers t/link")
        .ok();
    sandbox
}

/// The ID of the tree that `script` makes in an empty folder.
#[track_caller]
pub(crate) fn id_of(sandbox: &Sandbox, script: &str) -> String {
    sandbox.sh(&format!("rm -rf made; mkdir made; cd made; {{ {script}\n}} >&2; snapdir id .")).id()
}

/// Fetches with these arguments, and asserts that the result is the tree that `script` makes.
#[track_caller]
pub(crate) fn assert_fetches(sandbox: &Sandbox, args: &str, script: &str) -> Run {
    let run = sandbox.sh(&format!("snapdir fetch {args}")).ok();
    assert_eq!(run.stdout.trim_end(), id_of(sandbox, script), "fetch {args} against: {script}");
    run
}

/// Changes the first header of a tar, and puts its checksum right.
pub(crate) fn edit_header(sandbox: &Sandbox, name: &str, edit: impl FnOnce(&mut tar::Header)) {
    let mut bytes = sandbox.read(name);
    let mut header = tar::Header::from_byte_slice(&bytes[..512]).clone();
    edit(&mut header);
    header.set_cksum();
    bytes[..512].copy_from_slice(header.as_bytes());
    sandbox.write(name, bytes);
}

#[test]
fn every_codec_form_gives_the_tree_that_the_tools_extract() {
    let sandbox = sandbox();
    sandbox.sh("tar cf t.tar t; head -c 100001 t.tar >a; tail -c +100002 t.tar >b").ok();
    let skippable = r"printf '\120\052\115\030\002\0\0\0hi'";
    for (name, make, decode) in [
        ("pigz.tar.gz", "pigz -i -b 32 <t.tar", "gzip"),
        ("bgzip.tgz", "bgzip <t.tar", "gzip"),
        ("padded.TAR.GZ", "gzip <a; gzip <b; head -c 5000 /dev/zero", "gzip"),
        ("padded.txz", "xz -0 <a; head -c 8 /dev/zero; xz -0 -T2 --block-size=64k <b", "xz"),
        ("bcj.tar.xz", "xz --x86 --lzma2=preset=0 <t.tar", "xz"),
        ("delta.tar.xz", "xz --delta=dist=4 --lzma2=preset=0 <t.tar", "xz"),
        ("old.tar.lzma", "lzma -0 <t.tar", "lzma"),
        ("blocks.tar.bz2", "bzip2 -1 <t.tar", "bzip2"),
        ("pbzip2.tbz2", "pbzip2 -b1 <t.tar", "bzip2"),
        ("pzstd.tzst", "pzstd -c t.tar", "zstd"),
        ("frames.tar.zst", &format!("{skippable}; zstd <a; {skippable}; zstd <b"), "zstd"),
        ("long.tar.zst", "cat t.tar | zstd --long=31", "zstd --long=31"),
        ("linked.tar.lz4", "lz4 -B4 -BD -BX <t.tar", "lz4"),
        ("frames.tar.lz4", &format!("{skippable}; lz4 <a; {skippable}; lz4 <b"), "lz4"),
        ("legacy.tar.lz4", "lz4 -l <t.tar", "lz4"),
    ] {
        sandbox.sh(&format!("{{ {make}; }} >{name}")).ok();
        let extract = format!("{decode} -d <../{name} | tar xp");
        assert_fetches(&sandbox, name, &extract);
        assert_fetches(&sandbox, &format!("--jobs 1 - <{name}"), &extract);
    }
}

#[test]
fn every_tar_dialect_gives_the_tree_that_gnu_tar_extracts() {
    let sandbox = sandbox();
    sandbox.sh("ln t/noise t/d/hard; tar cf v7.tar -H v7 t; tar cf dot.tar -C t .").ok();
    sandbox
        .sh("long=t/$(printf %090d 1)/$(printf %090d 2); mkdir -p $long; tar cf ustar.tar -H ustar t")
        .ok();
    sandbox
        .sh("long=$(printf %0200d 3); echo x >t/$long; ln -s $long t/far; ln t/$long t/${long}b
             touch -d 1950-01-01 t/zero; chmod 6755 t/noise; chmod 3777 t/d/empty
             for form in gnu oldgnu pax; do tar cf $form.tar -H $form --owner=a:3000000 t; done
             tar cf incremental.tar -g snapshot t; tar cf label.tar -V label t; bsdtar cf bsd.tar t")
        .ok();
    for name in ["v7", "dot", "ustar", "gnu", "oldgnu", "pax", "incremental", "label", "bsd"] {
        assert_fetches(&sandbox, &format!("{name}.tar"), &format!("tar xpf ../{name}.tar"));
    }
}

#[test]
fn a_query_string_is_not_part_of_the_name() {
    let sandbox = sandbox();
    sandbox.sh("tar czf x.tgz t; zip -ry x t; gzip <t/noise >noise.gz").ok();
    for (file, target, script) in [
        ("x.tgz", "/x.TGZ?as=y.zip", "cp -a ../t ."),
        ("x.zip", "/x.npz?as=y.zip", "cp ../x.zip x.npz"),
        ("noise.gz", "/a.csv.gz?dl=1", "cat ../t/noise >a.csv"),
    ] {
        let server = Server::serving(&Content::new(sandbox.read(file)));
        assert_fetches(&sandbox, &format!("'{}'", server.url(target)), script);
    }
}

#[test]
fn a_member_over_8_gib_has_a_base_256_or_pax_size() {
    let sandbox = Sandbox::new();
    sandbox.sh("truncate -s $(((8 << 30) + 512)) big; echo after >small").ok();
    for (form, header_bytes) in [("gnu", 512), ("pax", 1536)] {
        // The content is a hole in the archive, and is passed over, to keep this quick.
        sandbox
            .sh(&format!(
                "tar c -H {form} big | head -c {header_bytes} >x.tar; truncate -s +$(stat -c %s big) x.tar; tar c small >>x.tar"
            ))
            .ok();
        assert_fetches(&sandbox, "x.tar --exclude big", "tar xpf ../x.tar small");
    }
}

#[test]
fn a_star_header_has_times_where_the_prefix_of_ustar_goes_on() {
    let sandbox = Sandbox::new();
    sandbox.sh("dir=$(printf %0130d 1); mkdir $dir; echo x >$dir/f; tar cf x.tar -H ustar $dir/f").ok();
    edit_header(&sandbox, "x.tar", |header| {
        header.as_mut_bytes()[476..].copy_from_slice(b"14000000000 14000000000 \0\0\0\0\0\0\0\0tar\0");
    });
    assert_fetches(&sandbox, "x.tar", "tar xpf ../x.tar");
}

#[test]
fn the_global_header_of_git_archive_is_no_file() {
    let sandbox = sandbox();
    sandbox.sh("git init -q; git add t; git archive $(git -c user.name=a -c user.email=a@b commit-tree -m a $(git write-tree)) >x").ok();
    assert!(sandbox.read("x").starts_with(b"pax_global_header"));
    assert_fetches(&sandbox, "x", "tar xpf ../x");
}

#[test]
fn every_sparse_form_keeps_its_holes_in_the_store_and_the_checkout() {
    for make in [
        "tar -S -H gnu",
        "tar -S -H pax --sparse-version=0.0",
        "tar -S -H pax --sparse-version=0.1",
        "tar -S -H pax --sparse-version=1.0",
        "bsdtar --format pax",
    ] {
        let sandbox = Sandbox::new();
        sandbox
            .sh("for n in $(seq 30); do echo $n | dd of=disk bs=1M seek=$n; done; truncate -s 40M disk")
            .ok();
        sandbox.sh(&format!("{make} -cf x.tar disk")).ok();
        assert_fetches(&sandbox, "x.tar -o out", "tar xpf ../x.tar");
        sandbox.sh("cmp disk out/disk").ok();
        for dir in ["out", "\"$SNAPDIR_STORE\""] {
            let kib: u64 = sandbox.sh(&format!("du -sk {dir} | cut -f1")).ok().stdout.trim().parse().unwrap();
            assert!(kib < 10_000, "{make}: {dir} takes {kib} KiB");
        }
    }
}

#[test]
fn odd_paths_and_orders_give_the_tree_that_gnu_tar_extracts() {
    let sandbox = sandbox();
    sandbox
        .sh("tar cPf x.tar --no-recursion t/d/numbers t/d ./t//zero
             tar rPf x.tar --transform 's,^,/abs/,' t/noise
             echo old >again; ln again kept; tar rf x.tar again kept; rm again; echo new >again; tar rf x.tar again
             tar rf x.tar --transform 's,.*,swap,' again; tar rf x.tar --transform 's,.*,swap,' t/d/empty")
        .ok();
    assert_fetches(&sandbox, "x.tar", "tar xpf ../x.tar").says("leading");
}

#[test]
fn special_files_are_left_out_with_a_warning() {
    let sandbox = sandbox();
    sandbox.sh("mkfifo t/pipe; tar cf x.tar t").ok();
    assert_fetches(&sandbox, "x.tar", "tar xpf ../x.tar; rm t/pipe").says("t/pipe");
}

#[test]
fn a_missing_end_marker_is_a_warning_only_when_nothing_was_cut() {
    let sandbox = sandbox();
    sandbox.sh("tar -b1 -c t | head -c -1024 >x.tar; gzip -k x.tar").ok();
    assert_fetches(&sandbox, "x.tar", "tar xpf ../x.tar").says("no end marker");
    sandbox.sh("cat x.tar.gz | snapdir fetch -").ok().says("no end marker");
    sandbox.sh("cat x.tar | snapdir fetch -").exits(3).says("no end marker");
}

#[test]
fn joined_tars_need_ignore_zeros() {
    let sandbox = sandbox();
    sandbox.sh("{ tar cz t/d; tar cz t/noise; } >x.tgz").ok();
    sandbox.run(&["fetch", "x.tgz"]).exits(1).says("--ignore-zeros");
    assert_fetches(&sandbox, "x.tgz --ignore-zeros", "tar xpif ../x.tgz");
}

#[test]
fn awkward_names_are_all_kept() {
    let sandbox = Sandbox::new();
    sandbox
        .sh(r#"mkdir t; for name in 'caf\351' 'a\nb' README readme 'caf\303\251' 'cafe\314\201' aux.c 'dot.' 'a:b' 'a\\b'; do
                 echo "$name" >"t/$(printf "$name")"
               done; tar cf x.tar t; tar cf pax.tar -H pax t"#)
        .ok();
    assert_fetches(&sandbox, "pax.tar", "cp -a ../t .");
    assert_fetches(&sandbox, "x.tar -o out", "cp -a ../t .");
    sandbox.assert_same_tree("t", "out/t");
}

#[test]
fn a_wrong_name_is_an_error_only_if_it_is_ambiguous() {
    let sandbox = sandbox();
    sandbox.sh("tar cf plain.tar.gz t; tar c t | xz -0 >packed.tar; tar c t | zstd >other.tar.gz").ok();
    for name in ["plain.tar.gz", "packed.tar"] {
        assert_fetches(&sandbox, name, "cp -a ../t .").says("the name says");
    }
    let fresh = "snapdir --store fresh fetch other.tar.gz";
    sandbox
        .sh(fresh)
        .exits(1)
        .says("tar.gz")
        .says("tar.zst")
        .says("--format")
        .says("--force-format-from-magic");
    sandbox.sh(&format!("{fresh} --id {}", id_of(&sandbox, "cp -a ../t ."))).ok();
    for way in
        ["--format tar.zst", "--force-format-from-magic", "--sha256 $(sha256sum <other.tar.gz | cut -c-64)"]
    {
        assert_fetches(&sandbox, &format!("other.tar.gz {way}"), "cp -a ../t .");
    }
}

#[test]
fn some_files_are_kept_whole_and_inner_archives_stay_files() {
    let sandbox = sandbox();
    sandbox
        .sh("zip -ry x.zip t; cp x.zip x.npz; bgzip <t/noise >x.bam; tar czf outer.tgz x.zip; gzip -k x.zip")
        .ok();
    assert_fetches(&sandbox, "x.npz", "cp ../x.npz .");
    assert_fetches(&sandbox, "x.bam", "cp ../x.bam .");
    assert_fetches(&sandbox, "x.npz --format zip", "unzip ../x.npz");
    assert_fetches(&sandbox, "outer.tgz", "cp ../x.zip .");
    assert_fetches(&sandbox, "x.zip.gz", "cp ../x.zip .");
    assert_fetches(
        &sandbox,
        "outer.tgz --format raw.gz --name outer.tar",
        "gzip -d <../outer.tgz >outer.tar",
    );
}

#[test]
fn what_cannot_be_extracted_is_refused_by_name_and_can_be_kept() {
    let sandbox = sandbox();
    for (name, make, words) in [
        ("aes.zip", "7z a -psecret -mem=AES256 aes.zip t", "AES encryption"),
        ("old.zip", "zip -rP secret old.zip t", "encryption"),
        ("aes.7z", "7z a -psecret aes.7z t", "AES encryption"),
        ("ppmd.zip", "7z a -mm=PPMd ppmd.zip t/d", "PPMd"),
        ("lc8.zip", "7z a -mm=LZMA:lc8 lc8.zip t/d", "lc + lp"),
        ("gnu2.tar", "tar cM -L 100 -H gnu -f gnu1.tar -f gnu2.tar t/noise", "multi-volume"),
        ("pax2.tar", "tar cM -L 100 -H pax -f pax1.tar -f pax2.tar t/noise", "multi-volume"),
        ("x.tar.Z", "bsdtar -cZf x.tar.Z t", ".Z"),
        ("x.rar", r"printf 'Rar!\032\007\001\0' >x.rar", "RAR"),
    ] {
        sandbox.sh(make).ok();
        sandbox.run(&["fetch", name]).exits(1).says(words).says("is not supported").says("--no-extract");
        assert_fetches(&sandbox, &format!("{name} --no-extract"), &format!("cp ../{name} ."));
    }
}

#[test]
fn a_pytorch_model_is_kept_whole_unless_its_name_says_zip() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir m; echo 1 >m/data.pkl; echo 3 >m/version; zip -0 x.zip m/*; cp x.zip model.bin; zip other.bin m/version").ok();
    assert_fetches(&sandbox, "model.bin", "cp ../model.bin .");
    assert_fetches(&sandbox, "x.zip", "unzip ../x.zip");
    assert_fetches(&sandbox, "other.bin", "unzip ../other.bin");
}

#[test]
fn a_number_in_a_tar_header_may_begin_with_a_nul() {
    let sandbox = sandbox();
    sandbox.sh("tar cf x.tar t/noise").ok();
    edit_header(&sandbox, "x.tar", |header| {
        let old = header.as_old_mut();
        (old.mode[0], old.size[0]) = (0, 0);
    });
    assert_fetches(&sandbox, "x.tar", "tar xpf ../x.tar");
}

#[test]
fn an_unknown_tar_type_is_a_file_and_is_warned_of_once() {
    let sandbox = Sandbox::new();
    sandbox.sh(": >f; tar cf x.tar f").ok();
    edit_header(&sandbox, "x.tar", |header| header.as_old_mut().linkflag = *b"Z");
    sandbox.sh("{ head -c 512 x.tar; cat x.tar; } >twice.tar").ok();
    let run = assert_fetches(&sandbox, "twice.tar", "tar xpf ../twice.tar");
    assert_eq!(run.stderr.matches("unknown tar type 'Z'").count(), 1, "{run:?}");
}
