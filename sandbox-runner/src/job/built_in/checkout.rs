//! `actions/checkout`.

use std::path::{Component, Path};

use towline_protocol::{
    runner::Errand,
    source::{CheckoutOptions, Submodules},
};

use super::{Inputs, Setback, Turn};
use crate::workspace::Workspace;

#[derive(Default, PartialEq)]
struct Checkout {
    options: CheckoutOptions,
    /// Below the workspace.
    path: Vec<String>,
    clean: bool,
}

impl Turn<'_, '_> {
    pub(super) fn check_out(&mut self, inputs: &Inputs) -> Result<(), Setback> {
        let checkout = self.read_checkout(inputs)?;
        self.set_output("ref", self.fact("ref"));
        self.set_output("commit", self.fact("sha"));
        let target = checkout.path.iter().fold(self.job.state.workspace.path.clone(), |path, part| path.join(part));
        let unusable = |error| format!("cannot fill `{}`: {error}", target.display());
        let is_there = self.job.is_checked_out && checkout.path.is_empty() && !checkout.clean;

        if let Some(seed) = &self.job.execution.seed {
            let is_own = |name: &String| ["ref", "ref_name", "sha"].into_iter().any(|key| self.fact(key) == *name);
            if !checkout.options.git_ref.as_ref().is_none_or(is_own) {
                return Err("`towline run` has only the working tree, and no other `ref`".to_owned().into());
            }
            if !is_there {
                let cleaned = if checkout.clean { Workspace::clean(&target) } else { Ok(()) };
                cleaned.and_then(|()| Workspace::unpack(seed, &target)).map_err(unusable)?;
            }
            self.job.is_checked_out |= checkout.path.is_empty();
            return Ok(());
        }
        if !is_there || checkout != Checkout::default() {
            let answer = self.ask(Errand::Checkout(checkout.options.clone()))?;
            if checkout.clean {
                Workspace::clean(&target).map_err(unusable)?;
            }
            let folder = self.job.execution.root.join(answer.folder.unwrap_or_default());
            self.job.state.workspace.adopt(&folder, &target).map_err(unusable)?;
            if checkout.path.is_empty() {
                self.job.is_checked_out = checkout.options.git_ref.is_none();
                let is_own = self.output("commit") == self.fact("sha");
                self.job.take_survey(is_own);
            }
        }
        self.say(&format!("Checked out {}", self.output("commit")));
        Ok(())
    }

    fn read_checkout(&self, inputs: &Inputs) -> Result<Checkout, String> {
        if inputs.text("repository").is_some_and(|other| !other.eq_ignore_ascii_case(&self.fact("repository"))) {
            return Err("Towline checks out only the run's own `repository`".to_owned());
        }
        let submodules = match inputs.text("submodules").map(|text| text.to_lowercase()).as_deref() {
            None | Some("false") => Submodules::None,
            Some("true") => Submodules::Direct,
            Some("recursive") => Submodules::Recursive,
            Some(_) => return Err("`submodules` is true, false or recursive".to_owned()),
        };
        let depth = inputs.parsed("fetch-depth", "a whole number, and 0 for the whole history")?.unwrap_or(1);

        let written = inputs.text("path").unwrap_or_default();
        let below = Path::new(&written).strip_prefix(self.fact("workspace"));
        let part = |part| match part {
            Component::Normal(name) => Ok(name.to_string_lossy().into_owned()),
            _ => Err("`path` must lie in the workspace"),
        };
        let parts = below.unwrap_or(Path::new(&written)).components().filter(|part| *part != Component::CurDir);
        Ok(Checkout {
            options: CheckoutOptions {
                git_ref: inputs.text("ref"),
                depth,
                tags: inputs.flag("fetch-tags")?,
                submodules,
                lfs: inputs.flag("lfs")?,
            },
            path: parts.map(part).collect::<Result<_, _>>()?,
            clean: inputs.flag("clean")?,
        })
    }
}
