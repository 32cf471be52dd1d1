//! Putting the trees of several sources together. Directories merge; any other path belongs to one source.

use std::collections::HashMap;

use snapdir_core::{ErrorClass, Failure, Manifest, TreeBuilder, TreeError, TreePath};

use crate::extract::{Event, What, path_in_list};
use crate::format::Layout;
use crate::{Request, Source};

const IMPLIED_MODE: u32 = 0o755;

fn claimed_twice(
    class: ErrorClass,
    path: &dyn std::fmt::Display,
    first: &dyn std::fmt::Display,
    second: &Source,
) -> Failure {
    Failure::new(class, format!("{first} and {second} both claim the path '{path}'"))
        .with_hint("give one of them another path, after its URL in a --list file")
}

/// Refuses what is known to collide before anything is downloaded.
pub(super) fn check_paths(request: &Request) -> Result<(), Failure> {
    let mut owners = HashMap::new();
    for source in &request.sources {
        let layout = if request.extracts() { Layout::Zip } else { Layout::Whole };
        let path = path_in_list(source, layout)?;
        if !path.is_root()
            && let Some(first) = owners.insert(path.clone(), source)
        {
            return Err(claimed_twice(ErrorClass::Usage, &path, first, source));
        }
    }
    // An archive's folder may hold another source. A file cannot.
    for source in request.sources.iter().filter(|_| !request.extracts()) {
        let above = std::iter::successors(path_in_list(source, Layout::Whole)?.parent(), TreePath::parent);
        if let Some((path, first)) = above.filter_map(|dir| owners.get_key_value(&dir)).next() {
            return Err(claimed_twice(ErrorClass::Usage, path, first, source));
        }
    }
    Ok(())
}

#[derive(Default)]
pub(super) struct Merger(TreeBuilder);

impl Merger {
    /// `events` are the entries of a manifest, so each directory comes before what it holds.
    pub(super) fn add(&mut self, source: &Source, events: &[u8]) -> Result<(), Failure> {
        for Event { path, mode, what } in Event::decode_all(events).flatten() {
            let path = TreePath::new(path)?;
            match (self.0.get(&path).map(|entry| (entry.is_dir(), entry.mode)), what) {
                (None | Some((true, IMPLIED_MODE)), What::Dir) => self.0.add_dir(path, mode)?,
                (Some((true, _)), What::Dir) if mode == IMPLIED_MODE => {}
                (Some((true, earlier)), What::Dir) => self.0.add_dir(path, earlier & mode)?,
                (None, What::File(id, size)) => self.0.add_file(path, mode, id, size)?,
                (None, What::Symlink(id, size)) => self.0.add_symlink(path, id, size)?,
                _ => return Err(claimed_twice(ErrorClass::Failed, &path, &"an earlier source", source)),
            }
        }
        Ok(())
    }

    pub(super) fn finish(self) -> Result<Manifest, TreeError> {
        self.0.finish()
    }
}
