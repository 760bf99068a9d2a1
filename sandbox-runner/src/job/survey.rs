//! The workspace's files, before a coding agent works and afterwards. No git is needed.

use std::{
    collections::{BTreeMap, HashSet},
    fs::{self, File},
    io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use ignore::gitignore::{Gitignore, GitignoreBuilder};
use towline_archive::Summing;
use walkdir::WalkDir;

/// The CLI may write it for itself.
const LOCAL_SETTINGS: &str = ".claude/settings.local.json";

/// Each file and link of the checkout, with what git would keep of it.
pub(super) struct Survey(BTreeMap<PathBuf, Content>);

#[derive(PartialEq)]
enum Content {
    File { sha256: String, is_executable: bool },
    Link(PathBuf),
}

/// What git's index says of the files, where that is not what they say themselves.
#[derive(Default)]
pub(super) struct Index {
    /// They count although they are ignored.
    pub(super) added: Vec<PathBuf>,
    /// They are deleted although they may still be there.
    pub(super) removed: HashSet<PathBuf>,
    /// They are not deleted although a sparse checkout has taken them away.
    pub(super) skipped: HashSet<PathBuf>,
}

#[derive(Default)]
pub(super) struct Difference {
    /// New ones too.
    pub(super) changed: Vec<PathBuf>,
    pub(super) deleted: Vec<PathBuf>,
    /// Why something is left out.
    pub(super) remarks: Vec<String>,
}

impl Survey {
    pub(super) fn of(root: &Path) -> io::Result<Self> {
        let mut files = BTreeMap::new();
        for entry in WalkDir::new(root).min_depth(1).into_iter().filter_entry(|entry| entry.file_name() != ".git") {
            let path = entry?.into_path();
            files.extend(
                content_of(&path)?.map(|content| (path.strip_prefix(root).unwrap_or(&path).to_owned(), content)),
            );
        }
        Ok(Self(files))
    }

    /// What a checkout has made otherwise than its commit has it, as by LFS or line ends, is thus no change.
    pub(super) fn difference(&self, root: &Path, index: &Index) -> io::Result<Difference> {
        let (mut difference, submodules) = (Difference::default(), submodules_of(root));
        for (name, content) in self.0.iter().filter(|(name, _)| !submodules.iter().any(|it| name.starts_with(it))) {
            // Not where a link has taken the place of one of its folders.
            let is_folder = |folder: &Path| root.join(folder).symlink_metadata().is_ok_and(|it| it.is_dir());
            match if name.ancestors().skip(1).all(is_folder) { content_of(&root.join(name))? } else { None } {
                None if index.skipped.contains(name) => {}
                None => difference.deleted.push(name.clone()),
                Some(now) if now == *content && index.removed.contains(name) => difference.deleted.push(name.clone()),
                Some(now) if now != *content => difference.changed.push(name.clone()),
                Some(_) => {}
            }
        }

        let added: HashSet<_> = index.added.iter().flat_map(|name| name.ancestors()).collect();
        // The depth of the ignored folder that the walk is in, for the sake of a file that was added there.
        let mut ignored_from = usize::MAX;
        let (mut walk, mut rules) = (WalkDir::new(root).into_iter(), vec![rules_of(root, ".git/info/exclude")]);
        while let Some(entry) = walk.next().transpose()? {
            let (name, is_folder) =
                (entry.path().strip_prefix(root).unwrap_or(entry.path()), entry.file_type().is_dir());
            rules.truncate(entry.depth() + 1);
            let verdict = rules.iter().rev().map(|it| it.matched(entry.path(), is_folder)).find(|it| !it.is_none());
            let verdict = verdict.filter(|_| entry.depth() > 0);
            let is_worktree = is_folder && text_of(&entry.path().join(".git")).contains("/.git/worktrees/");
            let is_submodule = submodules.iter().any(|it| it == name);
            let is_refused = [".git", "git~1"].iter().any(|it| entry.file_name().eq_ignore_ascii_case(it));
            if is_submodule && entry.path().join(".git").exists() {
                difference.remarks.push(format!("No file is handed in of the submodule {}", name.display()));
            } else if is_worktree {
                difference.remarks.push(format!("No file is handed in of the worktree {}", name.display()));
            } else if is_refused && entry.file_name() != ".git" {
                difference.remarks.push(format!("Git takes no file named {}", name.display()));
            }
            if entry.depth() <= ignored_from {
                ignored_from = if verdict.is_some_and(|it| it.is_ignore()) { entry.depth() } else { usize::MAX };
            }
            let is_left_out =
                is_submodule || is_worktree || is_refused || (ignored_from != usize::MAX && !added.contains(name));
            match (is_folder, is_left_out || name == Path::new(LOCAL_SETTINGS)) {
                (true, true) => walk.skip_current_dir(),
                (true, false) => rules.push(rules_of(entry.path(), ".gitignore")),
                (false, false) if !self.0.contains_key(name) => difference.changed.push(name.to_owned()),
                (false, _) => {}
            }
        }
        Ok(difference)
    }
}

/// `None` for anything but a file or a link.
fn content_of(path: &Path) -> io::Result<Option<Content>> {
    Ok(match path.symlink_metadata() {
        Ok(metadata) if metadata.is_symlink() => Some(Content::Link(fs::read_link(path)?)),
        Ok(metadata) if metadata.is_file() => {
            let mut sum = Summing::default();
            io::copy(&mut File::open(path)?, &mut sum)?;
            Some(Content::File { sha256: sum.checksum().sha256, is_executable: metadata.mode() & 0o100 != 0 })
        }
        _ => None,
    })
}

fn rules_of(folder: &Path, file: &str) -> Gitignore {
    let mut rules = GitignoreBuilder::new(folder);
    for line in text_of(&folder.join(file)).trim_start_matches('\u{feff}').lines() {
        // To git a brace is a brace, and a line that it cannot read matches nothing.
        let _ =
            rules.add_line(None, &line.replace("\\{", "{").replace("\\}", "}").replace('{', "\\{").replace('}', "\\}"));
    }
    rules.build().unwrap_or_else(|_| Gitignore::empty())
}

fn submodules_of(root: &Path) -> Vec<PathBuf> {
    let path_in = |line: &str| {
        Some(line.trim().strip_prefix("path")?.trim_start().strip_prefix('=')?.trim().trim_matches('"').into())
    };
    text_of(&root.join(".gitmodules"))
        .lines()
        .filter_map(path_in)
        .filter(|path: &PathBuf| path.file_name().is_some())
        .collect()
}

/// Empty for what is no plain file.
fn text_of(path: &Path) -> String {
    let bytes = path.symlink_metadata().ok().filter(|it| it.is_file()).and_then(|_| fs::read(path).ok());
    String::from_utf8_lossy(&bytes.unwrap_or_default()).into_owned()
}
