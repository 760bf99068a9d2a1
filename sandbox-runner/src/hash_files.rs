//! `hashFiles()`: the SHA-256 of the SHA-256 of each file that the patterns match, as on GitHub.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use sha2::{Digest, Sha256};
use walkdir::WalkDir;

use crate::patterns::{self, Patterns};

const FOLLOW_LINKS: &str = "--follow-symbolic-links";

/// Empty where nothing matches. Nothing outside `workspace` does.
pub fn hash_files(workspace: &Path, arguments: &[&str]) -> Result<String, String> {
    let follows_links = arguments.first() == Some(&FOLLOW_LINKS);
    let lines = arguments.iter().skip(follows_links.into()).flat_map(|argument| patterns::lines(argument));
    let patterns = Patterns::parse(workspace, lines)?;
    let bases = patterns.search_paths(workspace);
    let mut hash = None;
    for entry in bases
        .into_iter()
        .flat_map(|(_, base)| {
            WalkDir::new(base)
                .follow_links(follows_links)
                .sort_by_file_name()
                .into_iter()
                .filter_entry(|entry| patterns.may_reach(entry.path()))
        })
        .flatten()
    {
        if patterns.choose(entry.path()) && entry.path().is_file() {
            let file = hash_file(entry.path())
                .map_err(|error| format!("cannot read `{}`: {error}", entry.path().display()))?;
            hash.get_or_insert_with(Sha256::new).update(file.finalize());
        }
    }
    Ok(hash.map(|hash| hex::encode(hash.finalize())).unwrap_or_default())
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
