//! One input of each form, made by its own tool, with the tree that it must give.

use std::sync::Arc;

use super::support::{Memory, Shop, Tree, one_file};
use crate::archive::Options;
use crate::format::{Layout, detect};
use crate::input::Input;

pub(super) struct Sample {
    pub(super) script: &'static str,
    pub(super) layout: Layout,
    pub(super) data: Vec<u8>,
    pub(super) tree: Tree,
    /// Whether it has restart points inside `text`, once that is a few hundred KiB.
    pub(super) restarts: bool,
}

/// Each of these compresses `text`.
const COMPRESSED: &[(&str, &str, bool)] = &[
    ("x.gz", "gzip -c text", true),
    ("x.gz", "pigz -b 32 -c text", true),
    ("x.zst", "zstd -c text", false),
    ("x.xz", "xz -0 -T2 --block-size=40000 -c text", true),
    ("x.xz", "xz -0 -T1 --block-size=40000 -C sha256 -c text", true),
    ("x.lz4", "lz4 -B4 -BD -BX --content-size -c text", true),
    ("x.lz4", "lz4 -c text", false),
    ("x.bz2", "bzip2 -1 -c text", true),
];

/// Each of these packs `t` into `out`.
const PACKED: &[(&str, &str, bool)] = &[
    ("x.tar.gz", "tar -b1 -czf out t", true),
    ("x.tar.zst", "tar -b1 -H pax -c t | split -b 50000 --filter zstd >out", true),
    ("x.zip", "zip -ry out t", true),
    ("x.zip", "zip -ry0 -fz out t", true),
    ("x.zip", "7z a -snl -mm=bzip2 -mx1 out.zip t", true),
    ("x.zip", "7z a -snl -mm=lzma out.zip t", false),
    ("x.zip", "7z a -snl -mm=deflate64 out.zip t", true),
    ("x.7z", "7z a -snl out.7z t", false),
    ("x.7z", "7z a -snl -ms=off -mhc=off -mf=bcj2 out.7z t", false),
];

/// Forms in which a checksum covers every byte of content.
pub(super) fn checked(shop: &Shop) -> Vec<Sample> {
    let text = shop.run("cat text");
    let compressed = COMPRESSED.iter().map(|&row| sample(row, shop.run(row.1), one_file(&text)));
    compressed.chain(PACKED.iter().map(|&row| sample(row, shop.make(row.1), shop.tree("t")))).collect()
}

pub(super) fn all(shop: &Shop) -> Vec<Sample> {
    let mut samples = checked(shop);
    let text = one_file(&shop.run("cat text"));
    for row in [
        ("x", "cat text", true),
        ("x.lzma", "xz -0 -F lzma -c text", false),
        ("x.lz4", "lz4 -l -c text", false),
    ] {
        samples.push(sample(row, shop.run(row.1), text.clone()));
    }
    shop.run("mkdir s; for n in 1 2 3 4 5 6; do echo $n | dd of=s/holes bs=16k seek=$n; done; truncate -s 150000 s/holes");
    for row in [
        ("x.tar", "tar -b1 -cS -H gnu s", true),
        ("x.tar", "tar -b1 -cS -H pax --sparse-version=0.0 s", true),
        ("x.tar", "tar -b1 -cS -H pax --sparse-version=0.1 s", true),
        ("x.tar", "tar -b1 -cS -H pax --sparse-version=1.0 --pax-option=comment=hello s", true),
    ] {
        samples.push(sample(row, shop.run(row.1), shop.tree("s")));
    }
    samples
}

fn sample((name, script, restarts): (&str, &'static str, bool), data: Vec<u8>, tree: Tree) -> Sample {
    let input: Arc<dyn Input> = Arc::new(Memory::new(&data));
    let layout = detect(Some(name), &input, &Options::default()).unwrap();
    Sample { script, layout, data, tree, restarts }
}
