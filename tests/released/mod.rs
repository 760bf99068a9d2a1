//! What a release has stored or offered still works. Each folder here is named after a release's commit, and was
//! written by its binary; README.md says what the files are.

mod data;
mod interface;

use std::{
    fs,
    path::{Path, PathBuf},
};

use crate::kit::*;

struct Release {
    folder: PathBuf,
}

impl Release {
    /// Prints each one's name as its turn comes, so that a failure says which it was.
    fn all() -> impl Iterator<Item = Self> {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released");
        let mut folders: Vec<_> = names_in(&root).iter().map(|name| root.join(name)).filter(|it| it.is_dir()).collect();
        assert!(!folders.is_empty(), "{} has no release", root.display());
        folders.sort();
        folders.into_iter().inspect(|folder| println!("release {}", folder.display())).map(|folder| Self { folder })
    }

    fn text(&self, file: &str) -> String {
        fs::read_to_string(self.folder.join(file)).unwrap()
    }

    fn json(&self, file: &str) -> Value {
        serde_json::from_str(&self.text(file)).unwrap()
    }
}
