//! What a step's commands and files change in its job.

use towline_protocol::{Level, clip, journal::Annotation, spec::Env};

use super::{Job, files::Files, process::Notes};
use crate::output::{Request, Requests};

const MAX_ANNOTATION_BYTES: usize = 1_000;
const MAX_SUMMARY_BYTES: usize = 256 * 1024;
/// For a whole job.
const MAX_SUMMARIES_BYTES: usize = 4 * MAX_SUMMARY_BYTES;
const MAX_ANNOTATIONS: usize = 50;
const ALLOW_UNSECURE: &str = "ACTIONS_ALLOW_UNSECURE_COMMANDS";

impl Job<'_> {
    /// Carries out its `::commands`. An error fails it.
    pub(super) fn grant(
        &mut self,
        Requests { list, annotations, fault }: Requests,
        env: &Env,
        notes: &mut Notes,
    ) -> Result<(), String> {
        let allows_unsecure = env.get(ALLOW_UNSECURE).is_some_and(|value| value.eq_ignore_ascii_case("true"));
        annotations.into_iter().for_each(|annotation| self.annotate(annotation, notes));
        let mut result = fault.map_or(Ok(()), Err);
        for request in list {
            match request {
                Request::SetOutput(name, value) => notes.outputs.push((name, value)),
                Request::SaveState(name, value) => notes.state.push((name, value)),
                Request::SetEnv(name, value) if allows_unsecure => {
                    result = result.and(self.set_variables(vec![(name, value)], notes))
                }
                Request::AddPath(folder) if allows_unsecure => self.state.add_path(folder),
                Request::SetEnv(..) | Request::AddPath(_) => {
                    result = result.and(Err(format!(
                        "used `::set-env` or `::add-path`, which are disabled: write to $GITHUB_ENV or $GITHUB_PATH, \
                         or set {ALLOW_UNSECURE}"
                    )));
                }
            }
        }
        result
    }

    pub(super) fn take_files(&mut self, files: &Files, notes: &mut Notes) -> Result<(), String> {
        let room =
            (MAX_SUMMARIES_BYTES - self.state.summary_bytes).min(MAX_SUMMARY_BYTES.saturating_sub(notes.summary.len()));
        let summary = self.output.mask(&files.summary()?);
        if summary.len() > room {
            self.annotate(
                Annotation::new(Level::Warning, format!("The step's summary was cut at {room} bytes")),
                notes,
            );
        }
        let kept = &summary[..summary.floor_char_boundary(room)];
        self.state.summary_bytes += kept.len();
        notes.summary.push_str(kept);

        notes.outputs.extend(files.outputs(&self.state.outsider)?);
        notes.state.extend(files.state(&self.state.outsider)?);
        files.path()?.into_iter().for_each(|folder| self.state.add_path(folder));
        self.set_variables(files.env(&self.state.outsider)?, notes)
    }

    fn set_variables(&mut self, mut variables: Vec<(String, String)>, notes: &mut Notes) -> Result<(), String> {
        if !notes.is_preset && variables.extract_if(.., |(name, _)| name == "NODE_OPTIONS").count() > 0 {
            self.annotate(
                Annotation::new(Level::Error, "NODE_OPTIONS cannot be set for later steps, as on GitHub"),
                notes,
            );
        }
        self.state.set_variables(&variables)
    }

    pub(super) fn annotate(&mut self, annotation: Annotation, notes: &mut Notes) {
        if self.state.annotations < MAX_ANNOTATIONS {
            self.state.annotations += 1;
            let fit = |text: &str| clip(&self.output.mask(text), MAX_ANNOTATION_BYTES);
            let (title, file) = (annotation.title.as_deref().map(fit), annotation.file.as_deref().map(fit));
            notes.annotations.push(Annotation { message: fit(&annotation.message), title, file, ..annotation });
        }
    }
}
