//! A `prompt` step: a coding agent as a child process, with the prompt on its standard input.

mod home;
mod listener;
mod outcome;
mod stream;

use std::{
    io::{self, Write},
    os::unix::process::CommandExt,
    process::{Child, Command, Stdio},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use nix::unistd::Uid;
use towline_protocol::{
    ExitReason, MessageKind, Status, clip,
    journal::JobReport,
    runner::Event,
    spec::{Env, StepSpec},
    tail,
    task::{Conversation, EarlierSession, MAX_OUTPUT_BYTES, MAX_PROMPT_BYTES, MAX_SUMMARY_BYTES, Profile},
};
use towline_workflow::fill_prompt;

use self::{
    home::{Home, UNPRIVILEGED, hand_to},
    listener::{Listener, Notebook},
    outcome::{Stop, judge},
    stream::Work,
};
use super::{
    Job,
    process::{Notes, Role, Run, Setting},
};
use crate::{shell, supervisor::End};

/// Of its standard error, in the job's error.
const MAX_COMPLAINT_BYTES: usize = 8_000;

/// What the job's `prompt` steps have come to so far.
#[derive(Default)]
pub(super) struct Prompted {
    pub(super) conversation: Conversation,
    /// The first one's, as it was written, and masked.
    pub(super) first_prompt: Option<String>,
}

struct Assignment<'a> {
    spec: &'a StepSpec,
    profile: &'a Profile,
    role: Role,
    index: i32,
    home: Home,
    session: Option<&'a EarlierSession>,
}

impl Job<'_> {
    /// An error is why it could not start.
    pub(super) fn run_prompt(
        &mut self,
        spec: &StepSpec,
        role: Role,
        index: i32,
        notes: &mut Notes,
    ) -> Result<Run, String> {
        let job = &self.execution.job;
        let profile = job.profiles.get(spec.profile()).ok_or("its profile has not come with the job")?;
        // Before the model is paid for.
        if profile.auto_pr && self.hands_in() && self.survey.is_none() {
            return Err(format!("{}; use a profile without `auto_pr`", super::NO_COMMIT));
        }
        let home = Home::create(self.state.next_file().with_extension("home"), profile);
        let home = home.map_err(|error| format!("cannot make the coding agent's folder: {error}"))?;
        let session = job.task.as_ref().and_then(|task| task.session.as_ref());
        if let Some(session) = session {
            let folder = home.sessions_of(&self.state.workspace.path);
            let restored = self.take_turn(spec, role, index, notes, |turn| turn.restore_transcript(session, &folder));
            if restored.outcome.status != Status::Success {
                return Ok(restored);
            }
        }
        let assignment = Assignment { spec, profile, role, index, home, session };
        // A container's root is only its image's habit, and the CLI refuses some of its modes to root.
        let drops_root = self.execution.in_container && Uid::effective().is_root();
        let folders = [&self.state.workspace.path, &self.state.workspace.temp, &assignment.home.0].map(Clone::clone);
        let hand_over = |user| drops_root.then(|| hand_to(user, &folders.each_ref().map(|it| &**it)));
        hand_over(UNPRIVILEGED);
        let run = self.run_coding_agent(&assignment, drops_root, notes);
        hand_over(0);

        let session = self.prompted.conversation.session_id.clone().filter(|_| run.is_ok() && self.may_start_more());
        if let Some((id, folder)) = session.and_then(|id| Some((id.clone(), assignment.home.find_session(&id)?))) {
            // Also after a cancel, so that the session can be resumed.
            self.take_turn(&StepSpec::default(), Role::Hook, index, notes, |turn| turn.save_transcript(&id, &folder));
        }
        run
    }

    fn run_coding_agent(&mut self, task: &Assignment<'_>, drops_root: bool, notes: &mut Notes) -> Result<Run, String> {
        let &Assignment { spec, profile, role, index, .. } = task;
        let setting = self.setting(spec, role)?;
        let (prompt, mut command) = (self.prompt_of(task, &setting)?, self.command_of(task, &setting, drops_root)?);
        let own_limit = setting.scope.timeout_ms(&spec.timeout_minutes)?;
        let limit = Duration::from_millis(own_limit.unwrap_or(profile.timeout_ms));
        let outlasts_cancel = self.announce_limit(Some(limit), role, &setting.scope);
        let mut watch = self.supervisor.watch(Some(limit), outlasts_cancel);
        let (pipe, log) = io::pipe().map_err(|error| error.to_string())?;
        let listener = Listener {
            step_index: index.cast_unsigned(),
            reporter: self.output.reporter(),
            log: log.into(),
            alarm: self.supervisor.add_alarm(&mut watch),
            idle_limit: Duration::from_millis(profile.idle_timeout_ms),
            notebook: Default::default(),
        };
        listener.alarm.set(Some(listener.idle_limit));
        self.prompted.conversation.profile = Some(spec.profile().to_owned());
        self.output.report(Event::Conversation(self.prompted.conversation.clone().into()));

        let mut child = command.spawn().map_err(|error| {
            let user =
                if drops_root { format!(" as the user {UNPRIVILEGED}, who stands in for root") } else { String::new() };
            format!("cannot start `{}`{user}: {error}", profile.command.join(" "))
        })?;
        self.output.capture(index, pipe);
        let readers = attend(&mut child, prompt, &listener).map_err(|error| format!("cannot listen to it: {error}"))?;
        let (exit, end) = self.wait_for(child.id(), &mut watch);
        let is_late = watch.deadline.is_some_and(|deadline| deadline <= Instant::now());
        // What it has left running would hold its pipes, and go on changing the workspace.
        if self.supervisor.end_rest(&watch) {
            self.supervisor.wait_until(|| readers.iter().all(JoinHandle::is_finished));
        }

        let notebook = std::mem::take(&mut *listener.notebook());
        let was_aborted = matches!(end, End::Aborted(_));
        let outcome = match end {
            End::Aborted(outcome) => outcome,
            End::TimedOut if notebook.heard.is_idle() => self.outcome_of(&Stop::Lingered, &notebook, profile),
            End::TimedOut if is_late => self.outcome_of(&Stop::TimedOut(limit), &notebook, profile),
            End::TimedOut => self.outcome_of(&Stop::Silent(listener.idle_limit), &notebook, profile),
            _ if !notebook.heard.is_done && self.was_killed_for_memory(&setting) => self.execution.job.out_of_memory(),
            _ => self.outcome_of(&Stop::Exited(exit), &notebook, profile),
        };
        listener.pass_on(last_word(&listener, &outcome, &notebook));
        drop(listener);
        self.output.drain();
        self.supervisor.wait_until_drained();
        self.record(notebook, notes);
        // Its exit would only tell of the signal that this has sent it.
        let exit = exit.filter(|exit| exit.success() || outcome.status != Status::Success);
        Ok(Run { outcome, exit, was_aborted })
    }

    fn prompt_of(&mut self, task: &Assignment<'_>, setting: &Setting) -> Result<String, String> {
        let written = setting.scope.render_text(task.spec.prompt.as_deref().unwrap_or_default())?.to_string();
        if written.trim().is_empty() || written.len() > MAX_PROMPT_BYTES {
            return Err(format!("a prompt has 1 to {MAX_PROMPT_BYTES} bytes, and this one {}", written.trim().len()));
        }
        self.prompted.first_prompt.get_or_insert_with(|| self.output.mask(&written));
        if task.session.is_some() {
            // The session has had the template.
            return Ok(written);
        }
        Ok(fill_prompt(&task.profile.template, |name| match name {
            "TASK" => written.clone(),
            "REPO_URL" => self.execution.repo_url.clone().unwrap_or_default(),
            "BASE_REF" => setting
                .env
                .get("GITHUB_REF_NAME")
                .filter(|it| !it.is_empty())
                .or(setting.env.get("GITHUB_SHA"))
                .cloned()
                .unwrap_or_default(),
            "JOB_ID" => self.execution.attempt.job_id.to_string(),
            _ => task.spec.profile().to_owned(),
        }))
    }

    fn command_of(&self, task: &Assignment<'_>, setting: &Setting, drops_root: bool) -> Result<Command, String> {
        let Assignment { profile, home, session, .. } = task;
        let secrets = profile
            .secrets
            .iter()
            .filter_map(|name| Some((name.clone(), self.execution.secrets.get(name)?.expose().to_owned())));
        let mut env: Env =
            self.execution.telemetry.clone().into_iter().chain(profile.env.clone()).chain(secrets).collect();
        env.extend(setting.env.clone());
        // The CLI would give its subagents up after ten minutes, and report success. The step has limits of its own.
        env.entry("CLAUDE_CODE_PRINT_BG_WAIT_CEILING_MS".to_owned()).or_insert_with(|| "0".to_owned());
        // Git commits nothing without them, and its commits become one of Towline's anyway.
        for role in ["AUTHOR", "COMMITTER"] {
            env.entry(format!("GIT_{role}_NAME")).or_insert_with(|| "Towline".to_owned());
            env.entry(format!("GIT_{role}_EMAIL")).or_insert_with(|| "towline@localhost".to_owned());
        }
        env.insert("CLAUDE_CONFIG_DIR".to_owned(), home.config().display().to_string());
        env.extend(drops_root.then(|| ("HOME".to_owned(), home.0.display().to_string())));

        let (name, first_arguments) = profile.command.split_first().ok_or("its profile has no `command`")?;
        let program = shell::find(name, &env, &setting.directory).ok_or_else(|| {
            format!(
                "there is no `{name}` on the sandbox's PATH; install Claude Code there, or set the profile's `command`"
            )
        })?;
        let mut command = Command::new(program);
        command.args(first_arguments).args(home.arguments(profile, *session)).envs(env).process_group(0);
        command.current_dir(&setting.directory).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        if drops_root {
            command.uid(UNPRIVILEGED).gid(UNPRIVILEGED);
        }
        Ok(command)
    }

    fn outcome_of(&self, stop: &Stop, Notebook { heard, stderr }: &Notebook, profile: &Profile) -> JobReport {
        let verdict = heard.verdict.as_ref().filter(|_| heard.is_done);
        let is_cut_off = |work: &&Work| !work.is_shell || !matches!(stop, Stop::Exited(_));
        let open: Vec<_> =
            heard.background.values().filter(is_cut_off).map(|work| format!("`{}`", work.description)).collect();
        let (reason, fault) = match (judge(stop, verdict, profile.allow_denials), open.join(", ")) {
            (None, open) if open.is_empty() => return JobReport::SUCCESS,
            (None, open) => (ExitReason::Error, format!("ended before its background work did: {open}")),
            (Some(failure), open) if open.is_empty() => failure,
            (Some((reason, fault)), open) => (reason, format!("{fault}; its background work had not ended: {open}")),
        };
        let mut error = clip(&self.output.mask(&fault), 1_500);
        let stderr = self.output.mask(String::from_utf8_lossy(stderr).trim());
        if !stderr.is_empty() && reason != ExitReason::MaxTurns {
            error = format!("{error}; its standard error ends with: {}", tail(&stderr, MAX_COMPLAINT_BYTES));
        }
        JobReport::failed(reason, error)
    }

    fn record(&mut self, Notebook { heard, .. }: Notebook, notes: &mut Notes) {
        let tokens = heard.verdict.as_ref().map_or(heard.tokens, |verdict| verdict.tokens);
        let (verdict, sum) = (heard.verdict.unwrap_or_default(), &mut self.prompted.conversation);
        let summary = verdict.text.filter(|_| !verdict.is_error).or(heard.last_text);
        let turns = verdict.turns.unwrap_or(heard.turns);
        *sum = Conversation {
            profile: sum.profile.take(),
            model: heard.model.map(|model| towline_protocol::one_line(&self.output.mask(&model), 200)),
            session_id: heard.session_id,
            summary: summary.map(|text| clip(&self.output.mask(&text), MAX_SUMMARY_BYTES)),
            output: Some(tail(&self.output.mask(&heard.output), MAX_OUTPUT_BYTES).to_owned()),
            turns: Some(turns.saturating_add(sum.turns.unwrap_or(0))),
            tokens: Some(sum.tokens.unwrap_or_default() + tokens),
            cost_usd: verdict.cost_usd.into_iter().chain(sum.cost_usd).reduce(|one, other| one + other),
        };
        let outputs = [
            ("summary", sum.summary.clone()),
            ("session-id", sum.session_id.clone()),
            ("turns", Some(turns.to_string())),
            ("cost-usd", verdict.cost_usd.map(|cost| cost.to_string())),
        ];
        notes.outputs.extend(outputs.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))));
        self.output.report(Event::Conversation(sum.clone().into()));
    }
}

/// Returns the threads that read it. Its input is closed after the prompt, since it waits for that.
fn attend(child: &mut Child, prompt: String, listener: &Listener) -> io::Result<[JoinHandle<io::Result<()>>; 2]> {
    let pipes = child.stdin.take().zip(child.stdout.take()).zip(child.stderr.take());
    let ((mut stdin, stdout), stderr) = pipes.ok_or(io::ErrorKind::BrokenPipe)?;
    thread::Builder::new().spawn(move || stdin.write_all(prompt.as_bytes()))?;
    let (first, second) = (listener.clone(), listener.clone());
    Ok([
        thread::Builder::new().spawn(move || first.read_events(stdout))?,
        thread::Builder::new().spawn(move || second.read_complaints(stderr))?,
    ])
}

fn last_word(listener: &Listener, outcome: &JobReport, notebook: &Notebook) -> towline_protocol::task::Message {
    let verdict = notebook.heard.verdict.as_ref();
    let turns = verdict.and_then(|it| it.turns).unwrap_or(notebook.heard.turns);
    let cost = verdict.and_then(|it| it.cost_usd).map(|cost| format!(" and ${cost:.4}")).unwrap_or_default();
    let spent = format!("after {turns} turn{}{cost}", if turns == 1 { "" } else { "s" });
    match (outcome.status, &outcome.error) {
        (Status::Success, _) => listener.own(MessageKind::System, format!("Finished {spent}")),
        (Status::Failed, Some(error)) => listener.own(MessageKind::Error, format!("Failed {spent}: {error}")),
        _ => listener.own(MessageKind::System, format!("Stopped {spent}")),
    }
}
