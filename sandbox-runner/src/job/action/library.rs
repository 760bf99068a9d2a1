//! Gets actions' files and reads their manifests. Those of other repositories all come before the job's first step.

use std::{
    collections::HashMap,
    fs::File,
    io::{self, Read},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    rc::Rc,
};

use nix::libc::O_NONBLOCK;
use towline_protocol::{
    ExitReason, Stage, Status,
    journal::{JobReport, SETUP_STEP},
    runner::{Errand, action_file},
    spec::StepSpec,
    uses::{ActionRepo, MAX_ACTION_REPOS, ResolvedAction, Uses},
};
use towline_workflow::{MANIFEST_NAMES, MAX_WORKFLOW_BYTES, Manifest, Runs, Scope, Value};

use crate::job::{
    Job, NEEDS_REPOSITORY,
    built_in::{Setback, Turn},
    process::{Notes, Role},
    state::overlaid,
};

/// Composite actions inside each other, as on GitHub.
pub(super) const MAX_DEPTH: usize = 9;
const FOLDER: &str = "_actions";

/// Actions by what a step `uses`. Local ones are not among them, since an earlier step may still make them.
type Fetched = HashMap<String, Rc<Action>>;

#[derive(Default)]
pub(super) struct Library {
    pub(super) of_job: Fetched,
    by_folder: HashMap<PathBuf, Rc<Action>>,
    /// With what is still to be said of each where it is first used.
    repos: HashMap<ActionRepo, Option<String>>,
    has_own_repo: bool,
}

pub(super) struct Action {
    /// As the first step that uses it has written it.
    pub(super) uses: String,
    /// `None` for the run's own.
    repo: Option<ActionRepo>,
    pub(super) folder: PathBuf,
    pub(super) manifest: Manifest,
    /// Those of a composite action's steps.
    pub(super) inner: Fetched,
    /// Or one of those has.
    pub(super) has_pre: bool,
}

/// The composite actions on the way to one that is being read, each with its folder.
type Chain<'c> = &'c [(&'c str, &'c Path)];

impl Action {
    /// As each stage evaluates them anew. `scope` is its step's.
    pub(super) fn inputs(&self, spec: &StepSpec, scope: &Scope) -> Result<Value, String> {
        let (given, mut scope) = (scope.render(&spec.with).map_err(|error| format!("`with`: {error}"))?, scope.clone());
        scope.set("github", overlaid(&scope.context("github"), &self.facts()));
        self.manifest.inputs(&given, &scope)
    }

    /// What it adds to the `github` context.
    pub(super) fn facts(&self) -> Value {
        let (repository, git_ref) = self.repo.as_ref().map_or(("", ""), |repo| (&*repo.repository, &*repo.git_ref));
        Value::object([("action_repository", repository.into()), ("action_ref", git_ref.into())])
    }
}

impl Job<'_> {
    pub(in crate::job) fn fetch_actions(&mut self) -> Result<(), JobReport> {
        let job = &self.execution.job;
        if !job.uses_actions() {
            return Ok(());
        }
        let run = self.take_turn(&StepSpec::default(), Role::Init, SETUP_STEP, &mut Notes::default(), |turn| {
            turn.job.actions.library.of_job = turn.fetch_for(job.all_steps(), None, &[])?;
            Ok(())
        });
        match (run.outcome.status, &run.outcome.error) {
            (Status::Success, _) => Ok(()),
            (_, Some(error)) if !run.was_aborted => {
                Err(JobReport::failed(ExitReason::SetupFailed, format!("getting its actions {error}")))
            }
            _ => Err(run.outcome),
        }
    }
}

impl Turn<'_, '_> {
    /// Before the first stage of a step's action. A local one is read now.
    pub(super) fn begin_action(&mut self, record: usize, spec: &StepSpec) -> Result<(), Setback> {
        let uses = spec.uses.as_deref().unwrap_or_default();
        let action = match (self.job.fetched_action(spec), Uses::parse(uses)?) {
            (Some(action), _) => action,
            (None, Uses::Local(path)) => {
                let folder = self.job.state.workspace.path.join(path).components().collect();
                let action = self.read_action(uses, None, folder, &[])?;
                if action.has_pre {
                    self.warn(&format!("The pre stage of `{uses}` is skipped, as for any local action on GitHub"));
                }
                Rc::new(Action { has_pre: false, ..action })
            }
            _ => return Err(format!("Towline cannot run the action `{uses}`: it is a Docker action").into()),
        };
        let of_repo = action.repo.as_ref().and_then(|repo| self.job.actions.library.repos.get_mut(repo)?.take());
        let of_inputs = action.manifest.warnings(&self.scope.render(&spec.with)?);
        of_repo.into_iter().chain(of_inputs).for_each(|warning| self.warn(&warning));
        self.job.actions.records[record].action = Some(action);
        Ok(())
    }

    /// `repo` is the one that the steps are written in.
    fn fetch_for<'s>(
        &mut self,
        steps: impl Iterator<Item = &'s StepSpec>,
        repo: Option<&ActionRepo>,
        chain: Chain<'_>,
    ) -> Result<Fetched, Setback> {
        let mut wanted = Vec::new();
        for uses in steps.filter_map(|step| step.uses.as_deref()) {
            match Uses::parse(uses)? {
                Uses::Remote(other, path) => wanted.push((uses, Some(other), path)),
                Uses::Own(path) => wanted.push((uses, repo.cloned(), path)),
                Uses::BuiltIn(_) | Uses::Local(_) | Uses::Docker => {}
            }
        }
        self.fetch_repos(wanted.iter().filter_map(|(_, repo, _)| repo.as_ref()))?;
        let mut fetched = Fetched::new();
        for (uses, repo, path) in wanted {
            if repo.is_none() {
                self.fetch_own_repo(uses)?;
            }
            let folder: PathBuf = self.folder_of(repo.as_ref()).join(path.replace('\\', "/")).components().collect();
            let action = match self.job.actions.library.by_folder.get(&folder) {
                Some(known) => known.clone(),
                None => Rc::new(self.read_action(uses, repo, folder.clone(), chain)?),
            };
            self.job.actions.library.by_folder.insert(folder, action.clone());
            fetched.insert(uses.to_owned(), action);
        }
        Ok(fetched)
    }

    fn read_action(
        &mut self,
        uses: &str,
        repo: Option<ActionRepo>,
        folder: PathBuf,
        chain: Chain<'_>,
    ) -> Result<Action, Setback> {
        let manifest = read_manifest(&folder).map_err(|fault| {
            let user = chain.last().map(|(user, _)| format!(", which `{user}` uses")).unwrap_or_default();
            format!("the action `{uses}`{user}: {fault}")
        })?;
        let (inner, has_pre) = match &manifest.runs {
            Runs::Composite(composite) => {
                let chain = [chain, &[(uses, &folder)]].concat();
                if chain.len() > MAX_DEPTH || chain.iter().filter(|(_, other)| *other == folder).count() > 1 {
                    return Err(too_deep(&chain).into());
                }
                let inner = self.fetch_for(composite.steps.iter(), repo.as_ref(), &chain)?;
                let has_pre = inner.values().any(|action| action.has_pre);
                (inner, has_pre)
            }
            Runs::JavaScript(runs) => (Fetched::new(), runs.entry_point(Stage::Pre).is_some()),
            Runs::Docker => (Fetched::new(), false),
        };
        Ok(Action { uses: uses.to_owned(), repo, folder, manifest, inner, has_pre })
    }

    fn fetch_repos<'r>(&mut self, repos: impl Iterator<Item = &'r ActionRepo>) -> Result<(), Setback> {
        let mut new = Vec::new();
        for repo in repos {
            repo.check().map_err(|fault| format!("the action `{repo}`: {fault}"))?;
            if !self.job.actions.library.repos.contains_key(repo) && !new.contains(repo) {
                new.push(repo.clone());
            }
        }
        if new.is_empty() {
            return Ok(());
        } else if self.job.actions.library.repos.len() + new.len() > MAX_ACTION_REPOS {
            return Err(format!("a job uses the actions of at most {MAX_ACTION_REPOS} repositories").into());
        }
        let reply = self.ask(Errand::Actions(new.clone()))?.reply;
        let results: Vec<Result<ResolvedAction, String>> =
            serde_json::from_value(*reply).map_err(|error| error.to_string())?;
        for (place, (repo, result)) in new.iter().zip(results).enumerate() {
            let ResolvedAction { sha, warning, .. } =
                result.map_err(|cause| format!("the action `{repo}`: {cause}"))?;
            let unpacked = self.unpack_file(&action_file(self.job.errands, place), &self.folder_of(Some(repo)))?;
            unpacked.map_err(|error| format!("the action `{repo}` cannot be unpacked: {error}"))?;
            self.say(&format!("The action {repo} is the commit {sha}"));
            self.job.actions.library.repos.insert(repo.clone(), warning);
        }
        Ok(())
    }

    /// Not the workspace's files, which a step may change or replace.
    fn fetch_own_repo(&mut self, uses: &str) -> Result<(), Setback> {
        if self.job.execution.seed.is_none() && !self.job.execution.has_repository {
            return Err(format!("the action `{uses}` {NEEDS_REPOSITORY}").into());
        }
        if !self.job.actions.library.has_own_repo {
            self.check_out_beside(&self.folder_of(None))?;
            self.job.actions.library.has_own_repo = true;
        }
        Ok(())
    }

    fn folder_of(&self, repo: Option<&ActionRepo>) -> PathBuf {
        // No ref has a `~`, so no two get one folder.
        let below = |repo: &ActionRepo| format!("{}/{}", repo.repository, repo.git_ref.replace('/', "~"));
        self.job.execution.root.join(FOLDER).join(repo.map_or_else(|| "~own".to_owned(), below))
    }
}

/// For a chain of composite actions that cannot go on.
pub(super) fn too_deep(chain: Chain<'_>) -> String {
    let repeats = |end: &usize| chain[..*end].iter().any(|(_, folder)| *folder == chain[*end].1);
    let (end, fault) = match (0..chain.len()).find(repeats) {
        Some(end) => (end + 1, "use each other in a circle".to_owned()),
        None => (chain.len(), format!("are nested more than {MAX_DEPTH} deep")),
    };
    let names: Vec<_> = chain[..end].iter().map(|(uses, _)| format!("`{uses}`")).collect();
    format!("composite actions {fault}, by the steps in their {}: {}", MANIFEST_NAMES[0], names.join(" uses "))
}

/// An error names the file.
fn read_manifest(folder: &Path) -> Result<Manifest, String> {
    for name in MANIFEST_NAMES {
        let mut bytes = Vec::new();
        // Without blocking, in case it is a pipe.
        let file = File::options().read(true).custom_flags(O_NONBLOCK).open(folder.join(name));
        match file.and_then(|file| file.take(MAX_WORKFLOW_BYTES as u64 + 1).read_to_end(&mut bytes)) {
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {}
            Err(error) => return Err(format!("cannot read its {name}: {error}")),
            Ok(length) if length > MAX_WORKFLOW_BYTES => {
                return Err(format!("its {name} is larger than {MAX_WORKFLOW_BYTES} bytes"));
            }
            Ok(_) => {
                let manifest = towline_workflow::decode(&bytes).and_then(|text| Manifest::read(&text));
                return manifest.map_err(|fault| fault.in_file(name));
            }
        }
    }
    if ["Dockerfile", "dockerfile"].iter().any(|name| folder.join(name).is_file()) {
        Ok(Manifest::of_dockerfile())
    } else if folder.is_dir() {
        Err(format!("its folder has no {}", MANIFEST_NAMES.join(" or ")))
    } else if folder.exists() {
        Err("that is a file; `uses` names the folder that it is in".to_owned())
    } else {
        Err(format!("its folder does not exist, and so has no {}", MANIFEST_NAMES[0]))
    }
}
