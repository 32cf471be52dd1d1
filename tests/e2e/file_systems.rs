//! Checkouts onto other file systems, mounted from images. They need root and loop devices.

use snapdir_testkit::noise;

use crate::support::mounted::Mounted;

#[test]
#[ignore = "needs root, a loop device and XFS in the kernel"]
fn xfs_clones_blocks_and_still_verifies_them() {
    let Mounted(sandbox) = &Mounted::new("xfs", "320M");
    sandbox.write("v/big", noise(1, 16 << 20));
    sandbox
        .sh("chmod 750 v/big; cp v/big v/again; snapdir --store mnt/store stage v --tag v1; sync -f mnt")
        .ok();
    let free = || snapdir_util::os::free_space(&sandbox.path("mnt")).unwrap();
    let before = free();
    let checkout = |dir| sandbox.run(&["--store", "mnt/store", "checkout", "v1", dir, "--json"]);
    assert_eq!(checkout("mnt/out").ok().json()["cloned"], 2);
    sandbox.assert_same_tree("v", "mnt/out");
    assert!(before.saturating_sub(free()) < 4 << 20);

    sandbox.sh("printf x | dd of=$(find mnt/store/.objects -type f) conv=notrunc").ok();
    checkout("mnt/damaged").exits(3);
    sandbox.assert_same_tree("v", "mnt/out");
}

#[test]
#[ignore = "needs root, a loop device and FUSE"]
fn exfat_takes_ordinary_files_and_the_rest_is_named() {
    let Mounted(sandbox) = &Mounted::new("exfat-fuse", "8M");
    sandbox.sample("v");
    sandbox.sh("snapdir checkout $(snapdir stage v) mnt/out").ok().says("keeps no permission bits");
    sandbox.sh("diff -r v mnt/out; rm -r mnt/out; cd v; echo other >FOO.TXT; : >'what?'; ln -s a link").ok();
    let refusal = sandbox.sh("snapdir checkout $(snapdir stage v) mnt/out").exits(1).says("cannot hold");
    assert!(refusal.says("what?: ").says("link: ").stderr.to_lowercase().contains("foo.txt: "));
    assert_eq!(sandbox.sh("ls -A mnt").ok().stdout, "");
}

#[test]
#[ignore = "needs root and a loop device"]
fn too_little_space_is_noticed_first_but_holes_and_other_devices_are_no_obstacle() {
    let Mounted(sandbox) = &Mounted::new("ext4", "8M");
    sandbox.write("v/big", noise(1, 12 << 20));
    sandbox.sh("snapdir checkout $(snapdir stage v) mnt/out").exits(75).says("needs 12.0 MiB more");
    sandbox
        .sh("truncate -s 1M v/big; truncate -s 50M v/big; snapdir checkout $(snapdir stage v) mnt/out --link")
        .ok();
    sandbox.assert_same_tree("v", "mnt/out");
}
