//! What a download is called, and where it goes in the tree. These rules shape IDs (`spec/fetch.md`).

use snapdir_core::{Failure, TreePath};

use super::{Job, Placement};
use crate::Source;
use crate::error::{Result, usage};
use crate::format::{Layout, without_archive_suffix, without_codec_suffix};
use crate::source::{cut_suffix, has_suffix, is_known};

/// The path of a source in a list, if it turns out to have `layout`.
pub(crate) fn path_in_list(source: &Source, layout: Layout) -> std::result::Result<TreePath, Failure> {
    let is_archive = !matches!(layout, Layout::Whole | Layout::Compressed(_));
    if let Some(path) = source.path.clone().filter(|path| is_archive || *path != source.folder) {
        return Ok(path);
    }
    let name = source.name().ok_or_else(|| {
        usage(format!("{source} ends in no file name"))
            .with_hint("give it a path, after the URL in a --list file")
    })?;
    Ok(source.folder.join(&TreePath::new(match layout {
        Layout::Whole => &name,
        Layout::Compressed(_) => cut_suffix(&name, without_codec_suffix),
        _ => cut_suffix(&name, without_archive_suffix),
    })?)?)
}

impl Job<'_> {
    /// The name whose suffix says what the format is: the first that has a known one.
    pub(super) fn telling_name(&self, suggested: Option<&[u8]>) -> Option<String> {
        let (typed, given) = (self.source.name(), self.request.shape.name.as_ref().map(TreePath::name));
        let names = [typed.as_deref(), suggested, given].into_iter().flatten();
        let name =
            names.clone().find(|name| is_known(name)).or_else(|| names.clone().find(|name| has_suffix(name)));
        name.or(typed.as_deref()).map(|name| String::from_utf8_lossy(name).into_owned())
    }

    /// The path of the one file that `layout` gives; empty for an archive.
    pub(super) fn file_name(&self, layout: Layout, suggested: Option<&[u8]>) -> Result<Vec<u8>> {
        let given = &self.request.shape.name;
        if !matches!(layout, Layout::Whole | Layout::Compressed(_)) {
            if given.is_some() {
                self.notice(
                    "this is an archive, so --name is not used; --no-extract would keep it as one file",
                );
            }
            return Ok(Vec::new());
        }
        if self.request.is_list {
            return Ok(path_in_list(self.source, layout)?.as_bytes().to_vec());
        }
        if let Some(given) = given {
            return Ok(given.as_bytes().to_vec());
        }
        let typed = self.source.name();
        let Some(name) = typed.as_deref().filter(|name| has_suffix(name)).or(suggested).or(typed.as_deref())
        else {
            let name = self.stand_in_name();
            self.notice(format_args!(
                "the file has no name, so it is called '{name}'; --name gives it another"
            ));
            return Ok(name.into());
        };
        Ok(if layout == Layout::Whole { name } else { cut_suffix(name, without_codec_suffix) }.to_vec())
    }

    /// The path of a 7z member that has none: the archive's name without its suffix, as in 7-Zip.
    pub(super) fn nameless_member(&self) -> Vec<u8> {
        let name = self.source.name().unwrap_or_else(|| self.stand_in_name().into());
        cut_suffix(&name, without_archive_suffix).to_vec()
    }

    fn stand_in_name(&self) -> &'static str {
        if self.source.is_remote() { "download" } else { "stdin" }
    }

    /// Whether the source is named like the first piece from `split` or `7z -v`, and was given alone.
    pub(super) fn is_lone_piece(&self) -> bool {
        const ENDINGS: [&[u8]; 6] = [b".001", b".000", b".00", b"aa", b"part0", b"part00"];
        self.source.parts.len() == 1
            && self.source.name().is_some_and(|name| ENDINGS.iter().any(|ending| name.ends_with(ending)))
    }

    pub(super) fn placement(&self, layout: Layout) -> Result<Placement> {
        let shape = &self.request.shape;
        let mut placement = Placement { normalize_modes: shape.normalize_modes, ..Placement::default() };
        if !matches!(layout, Layout::Whole | Layout::Compressed(_)) {
            placement.strip_components = shape.strip_components;
            if self.request.is_list {
                placement.prefix = path_in_list(self.source, layout)?;
            }
        } else if shape.strip_components > 0 && !self.request.is_list {
            self.notice("this is a single file, so --strip-components is not used");
        }
        Ok(placement)
    }
}
