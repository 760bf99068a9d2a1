//! `hashFiles()`: the SHA-256 of the SHA-256 of each file that the patterns match, as on GitHub.

use std::{
    fs::File,
    io::{self, Read},
    path::{Component, Path, PathBuf},
};

use globset::{GlobBuilder, GlobMatcher};
use sha2::{Digest, Sha256};
use walkdir::WalkDir;

const FOLLOW_LINKS: &str = "--follow-symbolic-links";

struct Pattern {
    glob: GlobMatcher,
    excludes: bool,
    /// The folders at its start that have no wildcard. Nothing outside them can match.
    base: PathBuf,
}

/// Empty where nothing matches. Nothing outside `workspace` does.
pub fn hash_files(workspace: &Path, arguments: &[&str]) -> Result<String, String> {
    let follows_links = arguments.first() == Some(&FOLLOW_LINKS);
    let lines = arguments.iter().skip(follows_links.into()).flat_map(|argument| argument.lines()).map(str::trim);
    let lines = lines.filter(|line| !line.is_empty() && !line.starts_with('#'));
    let patterns = lines.map(|line| Pattern::parse(workspace, line)).collect::<Result<Vec<_>, _>>()?;
    // A folder that matches brings all that is in it, and a later pattern overrides an earlier one.
    let is_chosen = |file: &Path| {
        let last = patterns.iter().rfind(|pattern| file.ancestors().any(|path| pattern.glob.is_match(path)));
        last.is_some_and(|pattern| !pattern.excludes)
    };

    let mut bases: Vec<&Path> = Vec::new();
    for pattern in patterns.iter().filter(|pattern| !pattern.excludes && pattern.base.starts_with(workspace)) {
        if !bases.iter().any(|base| pattern.base.starts_with(base)) {
            bases.retain(|base| !base.starts_with(&pattern.base));
            bases.push(&pattern.base);
        }
    }
    let mut hash = None;
    for entry in
        bases.into_iter().flat_map(|base| WalkDir::new(base).follow_links(follows_links).sort_by_file_name()).flatten()
    {
        if is_chosen(entry.path()) && entry.path().is_file() {
            let file = hash_file(entry.path())
                .map_err(|error| format!("cannot read `{}`: {error}", entry.path().display()))?;
            hash.get_or_insert_with(Sha256::new).update(file.finalize());
        }
    }
    Ok(hash.map(|hash| hex::encode(hash.finalize())).unwrap_or_default())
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
        let glob = format!("{}/{inside}", globset::escape(&root.to_string_lossy()));
        let glob = GlobBuilder::new(glob.trim_end_matches('/')).literal_separator(true).build();
        Ok(Self {
            glob: glob.map_err(|error| format!("`{written}`: {}", error.kind()))?.compile_matcher(),
            excludes,
            base: base.collect(),
        })
    }
}

fn hash_file(path: &Path) -> io::Result<Sha256> {
    let (mut file, mut hash, mut buffer) = (File::open(path)?, Sha256::new(), [0; 32 * 1024]);
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(hash),
            length => hash.update(&buffer[..length]),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_choose_files_in_the_order_of_the_tree() {
        let folder = tempfile::Builder::new().prefix("a[1]").tempdir().unwrap();
        for name in ["a.lock", "b/a.lock", "b/.hidden", "c.txt"] {
            std::fs::create_dir_all(folder.path().join(name).parent().unwrap()).unwrap();
            std::fs::write(folder.path().join(name), name).unwrap();
        }
        let of = |contents: &[&str]| {
            hex::encode(Sha256::digest(contents.iter().flat_map(Sha256::digest).collect::<Vec<_>>()))
        };
        let absolute = folder.path().join("c.txt").display().to_string();
        for (patterns, expected) in [
            (&["**/*.lock"][..], of(&["a.lock", "b/a.lock"])),
            (&["./*.lock"], of(&["a.lock"])),
            (&["b/"], of(&["b/.hidden", "b/a.lock"])),
            (&["**", "!b"], of(&["a.lock", "c.txt"])),
            (&[&absolute], of(&["c.txt"])),
            (&["none", "/etc/passwd"], String::new()),
        ] {
            assert_eq!(hash_files(folder.path(), patterns), Ok(expected), "{patterns:?}");
        }
        assert!(hash_files(folder.path(), &["../x"]).is_err());
    }
}
