//! The images that this agent has brought into the engine, and may so remove again.

use std::{fs, path::PathBuf};

use sha2::{Digest, Sha256};

/// A folder with a file for each. Nothing depends on its being complete.
pub(super) struct Pulled(PathBuf);

impl Pulled {
    pub(super) fn new(folder: PathBuf) -> Self {
        Self(folder)
    }

    pub(super) fn note(&self, image: &str) {
        let _ = fs::create_dir_all(&self.0).and_then(|()| fs::write(self.file_of(image), image));
    }

    pub(super) fn has(&self, image: &str) -> bool {
        self.file_of(image).exists()
    }

    pub(super) fn forget(&self, image: &str) {
        let _ = fs::remove_file(self.file_of(image));
    }

    pub(super) fn all(&self) -> Vec<String> {
        fs::read_dir(&self.0).into_iter().flatten().flatten().flat_map(|file| fs::read_to_string(file.path())).collect()
    }

    fn file_of(&self, image: &str) -> PathBuf {
        self.0.join(hex::encode(&Sha256::digest(image)[..16]))
    }
}
