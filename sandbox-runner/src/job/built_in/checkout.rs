//! `actions/checkout`.

use std::path::{Component, Path, PathBuf};

use towline_protocol::{
    Secret,
    runner::Errand,
    source::{CheckoutOptions, CheckoutRequest, MAX_REPOSITORY_PARTS, Sparse, SshLogin, Submodules},
    uses::check_repository,
};

use super::{Inputs, Setback, Turn};
use crate::{job::NEEDS_REPOSITORY, workspace::Workspace};

#[derive(Default, PartialEq)]
struct Checkout {
    request: CheckoutRequest,
    /// Below the workspace.
    path: PathBuf,
    clean: bool,
}

impl Turn<'_, '_> {
    pub(super) fn check_out(&mut self, inputs: &Inputs, version: u32) -> Result<(), Setback> {
        let mut checkout = self.read_checkout(inputs)?;
        self.set_output("ref", self.fact("ref"));
        self.set_output("commit", self.fact("sha"));
        let target: PathBuf = self.job.state.workspace.path.iter().chain(&checkout.path).collect();
        // The first one leaves what init and earlier steps have made beside the commit that the job began with.
        let is_repeat = !self.job.checkout_folders.insert(target.clone());
        checkout.clean = inputs.parsed("clean", "true or false")?.unwrap_or(is_repeat);
        let (execution, is_own) = (self.job.execution, checkout.request.repository.is_none());
        let url = match &execution.seed {
            Some(seed) if is_own => return self.check_out_working_tree(seed, &checkout, &target),
            _ if is_own && !execution.has_repository => return Err(format!("it {NEEDS_REPOSITORY}").into()),
            _ if self.job.is_checked_out && !is_repeat && checkout == Checkout::default() => execution.repo_url.clone(),
            _ => self.fetch_checkout(&checkout, &target)?,
        };
        self.say(&format!("Checked out {}", self.output("commit")));
        if inputs.text("filter").is_some() {
            self.say("All its objects are here, whatever `filter` says: they come from the agent's own mirror");
        }
        // A coding agent's changes are handed in by the agent, so it gets no way to push unless that is asked for.
        let by_default = execution.job.prompts().next().is_none();
        if inputs.parsed("persist-credentials", "true or false")?.unwrap_or(by_default) {
            let persisted = self.persist_credentials(&checkout.request, &url.unwrap_or_default(), &target, version);
            persisted.map_err(|error| format!("cannot keep its credential for git: {error}"))?;
        }
        Ok(())
    }

    /// Returns its repository's address.
    fn fetch_checkout(&mut self, checkout: &Checkout, target: &Path) -> Result<Option<String>, Setback> {
        let answer = self.ask(Errand::CheckoutWith(checkout.request.clone().into()))?;
        if checkout.clean {
            Workspace::clean(target).map_err(unusable(target))?;
        }
        let folder = self.job.execution.root.join(answer.folder.unwrap_or_default());
        self.job.state.workspace.adopt(&folder, target).map_err(unusable(target))?;
        if checkout.path.as_os_str().is_empty() {
            let CheckoutRequest { options, repository, sparse, .. } = &checkout.request;
            self.job.is_checked_out = options.git_ref.is_none() && repository.is_none() && sparse.is_none();
            let is_own = repository.is_none() && self.output("commit") == self.fact("sha");
            self.job.take_survey(is_own);
        }
        Ok(answer.reply.as_str().map(str::to_owned))
    }

    fn check_out_working_tree(&mut self, seed: &Path, checkout: &Checkout, target: &Path) -> Result<(), Setback> {
        let is_own = |name: &String| ["ref", "ref_name", "sha"].into_iter().any(|key| self.fact(key) == *name);
        if !checkout.request.options.git_ref.as_ref().is_none_or(is_own) {
            return Err("`towline run` has only the working tree, and no other `ref`".to_owned().into());
        }
        if checkout.request.sparse.is_some() {
            self.warn("`towline run` gives the whole working tree, whatever `sparse-checkout` says");
        }
        let is_top = checkout.path.as_os_str().is_empty();
        if !(self.job.is_checked_out && is_top && !checkout.clean) {
            let cleaned = if checkout.clean { Workspace::clean(target) } else { Ok(()) };
            cleaned.and_then(|()| Workspace::unpack(seed, target)).map_err(unusable(target))?;
        }
        if checkout.request.options.depth != 1 && target.join(".git/shallow").exists() {
            self.warn(
                "The history is cut short: `towline run` copies all of it only for a workflow that has `fetch-depth`",
            );
        }
        self.job.is_checked_out |= is_top;
        Ok(())
    }

    fn read_checkout(&self, inputs: &Inputs) -> Result<Checkout, String> {
        let other = |input, fact| inputs.text(input).filter(|other| !other.eq_ignore_ascii_case(&self.fact(fact)));
        let repository = other("repository", "repository");
        repository.iter().try_for_each(|name| check_repository(name, MAX_REPOSITORY_PARTS))?;
        let (is_strict, is_cone) = (
            inputs.parsed("ssh-strict", "true or false")?,
            inputs.parsed("sparse-checkout-cone-mode", "true or false")?,
        );
        let ssh = |key| SshLogin {
            user: inputs.text("ssh-user"),
            key: Secret::new(key),
            known_hosts: inputs.text("ssh-known-hosts").unwrap_or_default(),
            is_strict: is_strict.unwrap_or(true),
        };
        let sparse = |text: String| Sparse {
            patterns: text.lines().map(str::trim).filter(|line| !line.is_empty()).map(str::to_owned).collect(),
            is_cone: is_cone.unwrap_or(true),
        };
        let request = CheckoutRequest {
            options: read_options(inputs)?,
            repository,
            token: other("token", "token").map(Secret::new),
            ssh: inputs.text("ssh-key").map(ssh),
            sparse: inputs.text("sparse-checkout").map(sparse),
        };

        let written = inputs.text("path").unwrap_or_default();
        let below = Path::new(&written).strip_prefix(self.fact("workspace"));
        let part = |part| match part {
            Component::Normal(name) => Ok(name),
            _ => Err("`path` must lie in the workspace"),
        };
        let parts = below.unwrap_or(Path::new(&written)).components().filter(|part| *part != Component::CurDir);
        Ok(Checkout { request, path: parts.map(part).collect::<Result<_, _>>()?, clean: false })
    }
}

fn read_options(inputs: &Inputs) -> Result<CheckoutOptions, String> {
    let submodules = match inputs.text("submodules").map(|text| text.to_lowercase()).as_deref() {
        None | Some("false") => Submodules::None,
        Some("true") => Submodules::Direct,
        Some("recursive") => Submodules::Recursive,
        Some(_) => return Err("`submodules` is true, false or recursive".to_owned()),
    };
    Ok(CheckoutOptions {
        git_ref: inputs.text("ref"),
        depth: inputs.parsed("fetch-depth", "a whole number, and 0 for the whole history")?.unwrap_or(1),
        tags: inputs.flag("fetch-tags")?,
        submodules,
        lfs: inputs.flag("lfs")?,
    })
}

fn unusable(target: &Path) -> impl Fn(std::io::Error) -> String {
    move |error| format!("cannot fill `{}`: {error}", target.display())
}
