//! Putting the trees of several sources together. Directories merge; any other path belongs to one source. The
//! result does not depend on the order of the sources.

use std::collections::HashMap;

use snapdir_core::{ErrorClass, Failure, Manifest, TreeBuilder, TreePath};

use crate::error::usage;
use crate::extract::{Event, What, path_in_list};
use crate::format::Layout;
use crate::{Request, Source};

const IMPLIED_MODE: u32 = 0o755;

fn claimed_twice(class: ErrorClass, path: &TreePath, sources: [&Source; 2]) -> Failure {
    let hint = if sources[0].parts == sources[1].parts {
        "the same download is named twice; leave one out"
    } else {
        "give one of them another path, after its URL in a --list file"
    };
    let [first, second] = sources
        .map(|source| source.line.map_or(source.to_string(), |line| format!("{source} (line {line})")));
    Failure::new(class, format!("{first} and {second} both claim the path '{path}'")).with_hint(hint)
}

/// Refuses options that would do nothing, and what is known to collide before anything is downloaded.
pub(super) fn check(request: &Request) -> Result<(), Failure> {
    let shape = &request.shape;
    let unpacks = shape.strip_components > 0 || shape.format.is_some() || shape.zip_encoding.is_some();
    if shape.name.is_some() {
        return Err(usage("--name names one file, but this is a list")
            .with_hint("give each its path, after its URL in a --list file"));
    } else if !request.extracts() && (unpacks || shape.format_from_magic || shape.ignore_zeros) {
        return Err(usage("an option says how to unpack, but the files of a list are kept as published")
            .with_hint("add --extract"));
    }
    let layout = if request.extracts() { Layout::Zip } else { Layout::Whole };
    let mut owners = HashMap::new();
    for source in &request.sources {
        let path = path_in_list(source, layout)?;
        if path != source.folder
            && let Some(first) = owners.insert(path.clone(), source)
        {
            return Err(claimed_twice(ErrorClass::Usage, &path, [first, source]));
        }
    }
    // An archive's folder may hold another source. A file cannot.
    for source in request.sources.iter().filter(|_| !request.extracts()) {
        let mut above = std::iter::successors(path_in_list(source, layout)?.parent(), TreePath::parent);
        if let Some((path, first)) = above.find_map(|dir| owners.get_key_value(&dir)) {
            return Err(claimed_twice(ErrorClass::Usage, path, [first, source]));
        }
    }
    Ok(())
}

/// `trees` has the entries of each source's manifest, so each directory comes before what it holds.
///
/// A directory has the permissions that all sources agree on, leaving aside those that may only imply it.
pub(super) fn merge(sources: &[Source], trees: &[Vec<u8>]) -> Result<Manifest, Failure> {
    let (mut tree, mut stated_modes) = (TreeBuilder::new(), HashMap::new());
    for (source, events) in sources.iter().zip(trees) {
        for Event { path: raw, mode, what } in Event::decode_all(events).flatten() {
            let path = TreePath::new(raw)?;
            match (tree.get(&path).map(|entry| entry.is_dir()), what) {
                (Some(true), What::Dir) if mode == IMPLIED_MODE => {}
                (None, What::Dir) if mode == IMPLIED_MODE => tree.add_dir(path, mode)?,
                (None | Some(true), What::Dir) => {
                    tree.add_dir(
                        path,
                        *stated_modes.entry(raw).and_modify(|all| *all &= mode).or_insert(mode),
                    )?;
                }
                (None, What::File(id, size)) => tree.add_file(path, mode, id, size)?,
                (None, What::Symlink(id, size)) => tree.add_symlink(path, id, size)?,
                _ => {
                    let has_it =
                        |events: &Vec<u8>| Event::decode_all(events).flatten().any(|e| e.path == raw);
                    let first = trees.iter().position(has_it).map_or(source, |index| &sources[index]);
                    return Err(claimed_twice(ErrorClass::Failed, &path, [first, source]));
                }
            }
        }
    }
    Ok(tree.finish()?)
}
