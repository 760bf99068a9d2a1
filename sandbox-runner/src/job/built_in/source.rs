//! The files of a workflow in TypeScript: `__build__` packs them, and each job finds and loads them.

use std::path::Path;

use towline_archive::{FAST, unpack};
use towline_protocol::{
    ArchiveId, ExitReason, Status,
    archive::{Archive, Checksum, NewArchive, SOURCE_ARTIFACT, Upload},
    human_size,
    journal::{JobReport, SETUP_STEP},
    runner::{Errand, Fetched},
    source::CheckoutOptions,
    spec::StepSpec,
    typescript::{BUILD_JOB, FOLDER, Module},
};
use walkdir::WalkDir;

use super::{
    Job, Notes, Role, Setback, Turn,
    transfer::{GoOn, Packing},
};
use crate::{
    job::{NEEDS_REPOSITORY, function::NO_NODE},
    node::{self, Task},
    workspace::Workspace,
};

/// How the names of the outputs begin that say where the source is.
const OUTPUTS: &str = "sourceTar";
/// Begins an archive's address, which is relative to the routes of whichever attempt fetches it.
const ROUTE: &str = "archives/";

impl Job<'_> {
    /// Before the rules, since they may be functions.
    pub(in crate::job) fn load_module(&mut self) -> Result<(), JobReport> {
        let job = &self.execution.job;
        let Some(module) = &job.module else { return Ok(()) };
        let (function, mut notes) = (job.functions().next(), Notes::default());
        let can_wait = !job.init.is_empty() && job.rules.iter().all(|rule| rule.function.is_none());
        let mut has_node = function.is_some() && self.can_find_node();
        if has_node && can_wait {
            // One that is too old may be the very reason for the init entry.
            let probe = self.ask_node(Task::Platform, &StepSpec::default(), Role::Init, SETUP_STEP, &mut notes);
            has_node = probe.outcome.status == Status::Success;
            self.node.take_if(|_| !has_node);
        }
        if function.is_some() && !has_node && !can_wait {
            return Err(JobReport::failed(ExitReason::SetupFailed, NO_NODE));
        }
        let mut run = self.take_turn(&StepSpec::default(), Role::Init, SETUP_STEP, &mut notes, |turn| {
            turn.provide_source(module, function.is_some())?;
            if has_node { turn.provide_dependencies() } else { Ok(()) }
        });
        if has_node && run.outcome.status == Status::Success {
            let spec = StepSpec { function: function.map(str::to_owned), ..StepSpec::default() };
            run = self.ask_node(Task::Load, &spec, Role::Init, SETUP_STEP, &mut notes);
        }
        match (run.outcome.status, &run.outcome.error) {
            (Status::Success, _) => Ok(()),
            (_, Some(error)) if !run.was_aborted && run.outcome.exit_reason != Some(ExitReason::OutOfMemory) => {
                Err(JobReport::failed(ExitReason::SetupFailed, format!("loading {} {error}", module.source)))
            }
            _ => Err(run.outcome),
        }
    }
}

impl Turn<'_, '_> {
    pub(super) fn pack_source(&mut self) -> Result<(), Setback> {
        let module = self.job.execution.job.module.as_ref().ok_or_else(|| "its job has no module".to_owned())?;
        let root = self.job.source.clone();
        let mut files = node::files_of(&root, module)?;
        let folder = WalkDir::new(root.join(FOLDER)).into_iter().filter_entry(|it| it.file_name() != "node_modules");
        let folder = folder.flatten().filter(|entry| !entry.file_type().is_dir());
        files.extend(folder.filter_map(|entry| Some(entry.path().strip_prefix(&root).ok()?.to_owned())));
        let pack = |packer: &mut Packing<'_, '_>, go_on: GoOn<'_>| {
            // A link may lead to a file that is not packed itself.
            files.iter().try_for_each(|name| go_on().and(packer.add(&root.join(name), name, root.join(name).is_file())))
        };
        let Some((Upload::Stored { id, .. }, checksum)) =
            self.send(FAST, pack, |it| NewArchive::artifact(SOURCE_ARTIFACT.to_owned(), it))?
        else {
            return Err("the source cannot be stored".to_owned().into());
        };
        self.say(&format!("Packed the source ({})", human_size(checksum.size)));
        self.set_archive_outputs(OUTPUTS, id, checksum);
        Ok(())
    }

    pub(super) fn set_archive_outputs(&mut self, prefix: &str, id: ArchiveId, checksum: Checksum) {
        self.set_output(&format!("{prefix}Url"), format!("{ROUTE}{id}"));
        self.set_output(&format!("{prefix}Hash"), checksum.sha256);
        self.set_output(&format!("{prefix}Size"), checksum.size);
    }

    /// One that the run's `__build__` job has named by its outputs.
    pub(super) fn built_archive(&self, prefix: &str) -> Option<Archive> {
        let output = |suffix| self.built(&format!("{prefix}{suffix}"));
        Some(Archive {
            id: output("Url")?.strip_prefix(ROUTE)?.parse().ok()?,
            name: prefix.to_owned(),
            checksum: Checksum { sha256: output("Hash")?.to_owned(), size: output("Size")?.parse().ok()? },
        })
    }

    pub(super) fn built(&self, output: &str) -> Option<&str> {
        self.job.execution.contexts.get("needs")?[BUILD_JOB]["outputs"][output].as_str()
    }

    /// Without a checkout, it goes beside the workspace, which stays empty.
    fn provide_source(&mut self, module: &Module, is_needed: bool) -> Result<(), Setback> {
        let execution = self.job.execution;
        if execution.seed.is_none() && !execution.has_repository {
            return Err(format!("TypeScript {NEEDS_REPOSITORY}").into());
        }
        if !self.job.is_checked_out {
            self.job.source = execution.root.join("source");
            if self.built_archive(OUTPUTS).is_some() && (!is_needed || self.restore_source()?) {
                // `__build__` has verified it.
                return Ok(());
            }
            self.check_out_beside(&self.job.source.clone())?;
        }
        Ok(node::verify(&self.job.source, module)?)
    }

    fn restore_source(&mut self) -> Result<bool, Setback> {
        let (Some(archive), folder) = (self.built_archive(OUTPUTS), self.job.source.clone()) else { return Ok(false) };
        let is_restored = matches!(self.receive(&archive, false, |file| unpack(file, &folder))?, Ok(Fetched::Whole));
        if !is_restored {
            self.say("The packed source is gone or damaged, so it is checked out");
        }
        Ok(is_restored)
    }

    /// The run's own commit, outside the workspace.
    pub(in crate::job) fn check_out_beside(&mut self, target: &Path) -> Result<(), Setback> {
        let execution = self.job.execution;
        let placed = match &execution.seed {
            Some(seed) => Workspace::unpack(seed, target),
            None => {
                let outputs = self.notes.outputs.len();
                let folder = self.ask(Errand::Checkout(CheckoutOptions::default()))?.folder.unwrap_or_default();
                self.notes.outputs.truncate(outputs);
                self.job.state.workspace.adopt(&execution.root.join(folder), target)
            }
        };
        Ok(placed.map_err(|error| format!("cannot fill `{}`: {error}", target.display()))?)
    }
}
