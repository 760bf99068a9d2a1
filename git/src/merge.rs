//! Merges two commits of a mirror. The same two give the same commit on every machine.

use crate::{Error, Mirror, Result};

pub enum Merged {
    Commit(String),
    /// With the files that conflict.
    Conflict(Vec<String>),
}

impl Mirror {
    /// Both have been fetched.
    pub async fn merge(&self, base: &str, head: &str) -> Result<Merged> {
        let _lock = self.lock().await?;
        let merge = self.git().args(["merge-tree", "--write-tree", "--name-only", "--no-messages", "-z", base, head]);
        let (is_clean, output) = match merge.answer().await {
            Err(error) if error.to_string().contains("unrelated histories") => return Ok(Merged::Conflict(Vec::new())),
            Err(error) if error.to_string().contains("usage: git merge-tree") => {
                return Err(Error::Failed("to merge a pull request needs git 2.38 or later".to_owned()));
            }
            other => other?,
        };
        let mut fields = output.split_terminator('\0');
        let tree = fields.next().unwrap_or_default();
        if !is_clean {
            return Ok(Merged::Conflict(fields.map(str::to_owned).collect()));
        }
        let times = self.git().args(["show", "--no-patch", "--format=%ct", base, head]).text().await?;
        let git = self.git().as_towline().dated(times.lines().flat_map(str::parse).max().unwrap_or(0));
        let message = format!("Merge {head} into {base}");
        let commit = git.args(["commit-tree", "-p", base, "-p", head, "-m", &message, tree]).text().await?;
        self.git().args(["update-ref", &format!("refs/towline/{commit:.2}"), &commit]).output().await?;
        Ok(Merged::Commit(commit))
    }
}
