//! From events to a tree. Units finish in any order, but their events are applied in the archive's, so the tree
//! does not depend on the number of threads or on where a run was interrupted.

use std::collections::{BTreeMap, HashMap, HashSet};

use snapdir_core::{
    Failure, Kind, Manifest, ObjectId, Patterns, TreeBuilder, TreeError, TreePath, normalized_mode,
};

use super::event::{Event, What, placeholder};
use crate::error::{Result, Stop};
use crate::{Limits, archive};

/// Where an archive's paths go in the tree.
#[derive(Clone, Debug, Default)]
pub(crate) struct Placement {
    pub strip_components: usize,
    pub prefix: TreePath,
    pub normalize_modes: bool,
}

impl Placement {
    /// `None` for a path that is stripped away whole.
    fn place(&self, path: &[u8]) -> std::result::Result<Option<TreePath>, TreeError> {
        let Some(rest) =
            path.splitn(self.strip_components.saturating_add(1), |&b| b == b'/').nth(self.strip_components)
        else {
            return Ok(None);
        };
        let rest = TreePath::new(rest)?;
        Ok(Some(if self.prefix.is_root() { rest } else { self.prefix.join(&rest)? }))
    }
}

/// Whose content is to be stored.
pub(crate) struct Selection {
    pub placement: Placement,
    pub patterns: std::sync::Arc<Patterns>,
    /// Placeholders of members that patterns leave out, but to which a hard link stays.
    pub linked: HashSet<ObjectId>,
    /// For a source that cannot be read a second time for those.
    pub everything: bool,
}

impl Selection {
    /// The path and mode that a file has in the tree, if it is there.
    pub(super) fn in_tree(&self, path: &TreePath, mode: u32) -> Option<(TreePath, u32)> {
        let path = self.placement.place(path.as_bytes()).ok()??;
        let mode =
            if self.placement.normalize_modes { normalized_mode(Kind::File, mode) } else { mode & 0o7777 };
        (self.patterns.is_empty() || self.patterns.keeps(&path, false)).then_some((path, mode))
    }

    pub(crate) fn wants(&self, path: &TreePath) -> bool {
        // Stripped files are few, and keeping them spares a second pass should a hard link point to one.
        self.patterns.is_empty()
            || self.everything
            || !self.leaves_out(path, false)
            || !self.linked.is_empty() && self.linked.contains(&placeholder(path.as_bytes()))
    }

    /// Whether the patterns do not keep `path` on its own account.
    pub(crate) fn leaves_out(&self, path: &TreePath, is_dir: bool) -> bool {
        matches!(self.placement.place(path.as_bytes()), Ok(Some(placed)) if !self.patterns.keeps(&placed, is_dir))
    }
}

#[derive(Clone)]
pub(crate) struct Assembly {
    placement: Placement,
    tree: TreeBuilder,
    /// Paths that a device, FIFO or socket took last.
    specials: HashSet<TreePath>,
    /// Files that were stripped away whole, with their modes, as targets for hard links.
    stripped: HashMap<Vec<u8>, (u32, What<'static>)>,
    placed_any: bool,
    /// Every unit before this one is complete.
    next_unit: usize,
    /// The events of later units, and whether they are all.
    waiting: BTreeMap<usize, (Vec<u8>, bool)>,
    limits: Limits,
    members: u64,
    probed_entries: u64,
    /// The limit that the tree has passed. Units still count as they complete, so that checkpoints stay right.
    refusal: Option<Failure>,
}

impl Assembly {
    pub(crate) fn new(placement: Placement, limits: &Limits) -> Self {
        Self {
            placement,
            tree: TreeBuilder::new(),
            specials: HashSet::new(),
            stripped: HashMap::new(),
            placed_any: false,
            next_unit: 0,
            waiting: BTreeMap::new(),
            limits: limits.clone(),
            members: 0,
            probed_entries: 0,
            refusal: None,
        }
    }

    pub(crate) fn placement(&self) -> &Placement {
        &self.placement
    }

    /// Fails once the tree has passed a limit.
    pub(crate) fn check(&self) -> Result<()> {
        self.refusal.clone().map_or(Ok(()), |failure| Err(failure.into()))
    }

    fn count_member(&mut self) -> archive::Result<()> {
        self.members += 1;
        let entries = (self.tree.entry_count() + self.stripped.len() - 1) as u64;
        self.limits.check_entries(entries.max(self.members))?;
        self.limits.check_path_bytes(self.tree.path_bytes(), self.members)?;
        archive::check_memory(entries, &mut self.probed_entries)
    }

    pub(crate) fn first_incomplete(&self) -> usize {
        self.next_unit
    }

    pub(crate) fn is_complete(&self, unit: usize) -> bool {
        unit < self.next_unit || self.waiting.get(&unit).is_some_and(|(_, complete)| *complete)
    }

    /// Takes the next events of `unit`.
    pub(crate) fn add(&mut self, unit: usize, events: &[u8], complete: bool) -> Result<()> {
        if unit != self.next_unit {
            let waiting = self.waiting.entry(unit).or_default();
            waiting.0.extend_from_slice(events);
            waiting.1 = complete;
            return Ok(());
        }
        self.apply_all(events)?;
        self.next_unit += usize::from(complete);
        while let Some((events, complete)) = self.waiting.remove(&self.next_unit) {
            self.apply_all(&events)?;
            self.next_unit += usize::from(complete);
        }
        Ok(())
    }

    /// Applies events now, ahead of any that wait for their turn.
    pub(crate) fn apply_all(&mut self, events: &[u8]) -> Result<()> {
        for event in Event::decode_all(events) {
            if self.refusal.is_some() {
                break;
            }
            self.apply(event.ok_or_else(|| Stop::hints("the journal is damaged"))?)?;
            self.refusal = self.count_member().err().map(|error| Stop::from(error).failure);
        }
        Ok(())
    }

    fn apply(
        &mut self,
        Event { path: raw, mut mode, mut what }: Event<'_>,
    ) -> std::result::Result<(), TreeError> {
        let path = self.placement.place(raw)?;
        if let What::HardLink(target) = what {
            let dangling = || TreeError::DanglingHardLink {
                path: snapdir_util::escape(raw),
                target: snapdir_util::escape(target),
            };
            (mode, what) = match self.placement.place(target)? {
                Some(target) if self.specials.contains(&target) => Some((mode, What::Special)),
                Some(target) => self.tree.get(&target).filter(|entry| !entry.is_dir()).map(|entry| {
                    let make = if entry.kind == Kind::Symlink { What::Symlink } else { What::File };
                    (entry.mode, make(entry.hash, entry.size))
                }),
                None => self.stripped.get(target).copied(),
            }
            .ok_or_else(dangling)?;
        }
        if self.placement.normalize_modes {
            mode = normalized_mode(if what == What::Dir { Kind::Dir } else { Kind::File }, mode);
        }
        self.placed_any |= path.is_some();
        if let Some(path) = path.as_ref().filter(|_| !self.specials.is_empty()) {
            self.specials.remove(path);
        }
        match (path, what) {
            (Some(path), What::Special) => {
                self.specials.insert(path.clone());
                self.tree.add_file(path, mode, placeholder(raw), 0)?;
            }
            (Some(path), What::File(id, size)) => self.tree.add_file(path, mode, id, size)?,
            (Some(path), What::Symlink(id, size)) => self.tree.add_symlink(path, id, size)?,
            (Some(path), _) => self.tree.add_dir(path, mode)?,
            (None, What::File(id, size)) => {
                _ = self.stripped.insert(raw.to_vec(), (mode, What::File(id, size)))
            }
            (None, What::Symlink(id, size)) => {
                _ = self.stripped.insert(raw.to_vec(), (mode, What::Symlink(id, size)))
            }
            (None, _) => {}
        }
        Ok(())
    }

    /// Whether any member had a place in the tree.
    pub(crate) fn placed_any(&self) -> bool {
        self.placed_any
    }

    /// How many files were stripped away whole, and the first of them.
    pub(crate) fn stripped_files(&self) -> Option<(u64, &[u8])> {
        Some((self.stripped.len() as u64, self.stripped.keys().min()?))
    }

    pub(crate) fn finish(self) -> Result<Manifest> {
        self.check()?;
        Ok(self.tree.finish_without(|path| self.specials.contains(path))?)
    }
}
