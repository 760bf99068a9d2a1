//! Patterns that choose files, one on each line, as GitHub's actions read them.

use std::{
    collections::HashMap,
    path::{Component, Path, PathBuf},
};

use globset::{Glob, GlobBuilder, GlobSet};

pub(crate) struct Patterns {
    all: Vec<Pattern>,
    /// In the same order. A path is matched against all at once.
    globs: GlobSet,
    /// The greatest of those that include.
    depth: usize,
}

struct Pattern {
    glob: Glob,
    excludes: bool,
    /// The folders at its start that have no wildcard. Nothing outside them can match.
    base: PathBuf,
    /// How many parts a path has at most that matches it.
    depth: usize,
}

/// Without those that are empty or comments.
pub(crate) fn lines(text: &str) -> impl Iterator<Item = &str> {
    text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'))
}

impl Patterns {
    pub(crate) fn parse(workspace: &Path, lines: impl Iterator<Item = impl AsRef<str>>) -> Result<Self, String> {
        let all = lines.map(|line| Pattern::parse(workspace, line.as_ref())).collect::<Result<Vec<_>, _>>()?;
        let globs =
            GlobSet::new(all.iter().map(|it| &it.glob)).map_err(|error| format!("the patterns: {}", error.kind()))?;
        Ok(Self { depth: all.iter().filter(|it| !it.excludes).map(|it| it.depth).max().unwrap_or(0), all, globs })
    }

    /// A folder that matches brings all that is in it, and a later pattern overrides an earlier one.
    pub(crate) fn choose(&self, file: &Path) -> bool {
        file.ancestors().flat_map(|path| self.globs.matches(path)).max().is_some_and(|last| !self.all[last].excludes)
    }

    /// Whether it, or anything in it, can be chosen.
    pub(crate) fn may_reach(&self, path: &Path) -> bool {
        path.iter().count() <= self.depth || self.choose(path)
    }

    /// One for each pattern.
    pub(crate) fn bases(&self) -> Vec<PathBuf> {
        self.all.iter().map(|pattern| pattern.base.clone()).collect()
    }

    /// Where in `within` to look, none inside another, each with the number of its pattern.
    pub(crate) fn search_paths(&self, within: &Path) -> Vec<(usize, &Path)> {
        let mut firsts = HashMap::new();
        for (number, pattern) in
            self.all.iter().enumerate().filter(|(_, it)| !it.excludes && it.base.starts_with(within))
        {
            firsts.entry(pattern.base.as_path()).or_insert(number);
        }
        let is_outermost = |base: &Path| base.ancestors().skip(1).all(|folder| !firsts.contains_key(folder));
        let mut paths: Vec<_> =
            firsts.iter().filter(|(base, _)| is_outermost(base)).map(|(base, number)| (*number, *base)).collect();
        paths.sort_unstable();
        paths
    }
}

impl Pattern {
    fn parse(workspace: &Path, written: &str) -> Result<Self, String> {
        let pattern = written.trim_start_matches('!');
        let excludes = (written.len() - pattern.len()) % 2 == 1;
        let pattern = Path::new(pattern);
        if pattern.components().any(|part| part == Component::ParentDir) {
            return Err(format!("the pattern `{written}` cannot contain `..`"));
        }
        let (root, pattern) = match pattern.strip_prefix(workspace) {
            Ok(inside) => (workspace, inside),
            Err(_) => (if pattern.is_absolute() { Path::new("/") } else { workspace }, pattern),
        };
        let parts = pattern.components().filter(|part| matches!(part, Component::Normal(_)));
        let base = root.iter().chain(
            parts
                .clone()
                .map(Component::as_os_str)
                .take_while(|part| !part.to_string_lossy().contains(['*', '?', '[', '\\'])),
        );
        // GitHub's patterns have no `{a,b}`.
        let inside = parts.collect::<PathBuf>().to_string_lossy().replace('{', "[{]").replace('}', "[}]");
        let glob = format!("{}/{inside}", globset::escape(root.to_string_lossy().trim_end_matches('/')));
        let glob = GlobBuilder::new(glob.trim_end_matches('/')).literal_separator(true).build();
        Ok(Self {
            glob: glob.map_err(|error| format!("`{written}`: {}", error.kind()))?,
            excludes,
            depth: if inside.contains("**") { usize::MAX } else { root.join(&inside).iter().count() },
            base: base.collect(),
        })
    }
}
