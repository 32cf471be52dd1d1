//! File systems on loop devices, which need root.

use super::Sandbox;

/// A fresh file system at `mnt` in a sandbox.
pub(crate) struct Mounted(pub(crate) Sandbox);

impl Mounted {
    pub(crate) fn new(kind: &str, size: &str) -> Self {
        let (sandbox, format) = (Sandbox::new(), kind.trim_end_matches("-fuse"));
        sandbox
            .sh(&format!(
                "truncate -s {size} image; mkfs.{format} image; mkdir mnt; mount -t {kind} -o loop image mnt"
            ))
            .ok();
        Self(sandbox)
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        self.0.sh("umount mnt");
    }
}
