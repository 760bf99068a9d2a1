//! Waits for processes, and stops them on a cancel, a timeout and at the job's end.

use std::{
    collections::VecDeque,
    process::ExitStatus,
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use nix::sys::signal::Signal;
use towline_protocol::{
    journal::JobReport,
    runner::{Answer, LIMIT_AFTER_ABORT, Urgency},
};

use crate::{
    cache_service,
    inbox::{Inbox, Notice, Notices},
    node::Reply,
    output::Requests,
    tree::{self, Tree},
};

/// For what a job has left running at its end.
const LEFTOVER_GRACE: Duration = Duration::from_secs(2);
/// How often a tree that is being stopped is looked at. SIGKILL is repeated, in case a process forked just before it.
const INTERVAL: Duration = Duration::from_millis(50);
/// A process that belongs to another user, or hangs in the kernel, cannot hold the job for longer.
const KILL_PATIENCE: Duration = Duration::from_secs(3);

pub(crate) struct Supervisor {
    inbox: Inbox,
    grace: Duration,
    abort: Option<Abort>,
    stopping: Option<Stopping>,
    drained: Option<Requests>,
    may_proceed: bool,
    answer: Option<(u32, Result<Answer, String>)>,
    /// Node lives from one step to the next, so it may end while another process is waited for.
    node: Option<(u32, Option<ExitStatus>)>,
    reply: Option<(u32, Reply)>,
    /// A step's process may end while its call of the cache service is carried out.
    awaited: Option<(u32, Option<ExitStatus>)>,
    /// No more than the cache service has connections, since each waits for its answer.
    cache_calls: VecDeque<cache_service::Call>,
}

/// The first cause stands, and the highest urgency.
#[derive(Clone)]
pub(crate) struct Abort {
    pub(crate) outcome: JobReport,
    pub(crate) urgency: Urgency,
}

/// SIGTERM has been sent.
struct Stopping {
    tree: Tree,
    kill_at: Instant,
}

/// What is known of a process before it starts.
pub(crate) struct Watch {
    tree: Tree,
    pub(crate) deadline: Option<Instant>,
    /// An orderly abort lets it run on.
    pub(crate) outlasts_cancel: bool,
    alarm: Option<Alarm>,
}

/// A second deadline, which another thread moves.
#[derive(Clone)]
pub(crate) struct Alarm {
    at: Arc<Mutex<Option<Instant>>>,
    notices: Notices,
}

impl Alarm {
    pub(crate) fn set(&self, after: Option<Duration>) {
        *self.at.lock().unwrap_or_else(PoisonError::into_inner) = after.and_then(|it| Instant::now().checked_add(it));
        self.notices.look_again();
    }
}

impl Watch {
    fn due(&self) -> Option<Instant> {
        let alarm = self.alarm.as_ref().and_then(|alarm| *alarm.at.lock().unwrap_or_else(PoisonError::into_inner));
        self.deadline.into_iter().chain(alarm).min()
    }
}

pub(crate) enum End {
    ByItself,
    TimedOut,
    Aborted(JobReport),
    /// It is Node, and lives on.
    Replied(Reply),
    /// It is still to be waited for, once this has been answered.
    Called(Box<cache_service::Call>),
}

impl Supervisor {
    pub(crate) fn new(inbox: Inbox, grace_ms: u64) -> Self {
        Self {
            inbox,
            grace: Duration::from_millis(grace_ms),
            abort: None,
            stopping: None,
            drained: None,
            may_proceed: false,
            answer: None,
            node: None,
            reply: None,
            awaited: None,
            cache_calls: VecDeque::new(),
        }
    }

    /// Whether the job has been stopped by now.
    pub(crate) fn poll_abort(&mut self) -> Option<Abort> {
        while self.take_notice(Some(Instant::now())) {}
        self.abort.clone()
    }

    /// A timeout stops only what is started after this, and leaves earlier steps' servers to later steps.
    pub(crate) fn watch(&mut self, limit: Option<Duration>, outlasts_cancel: bool) -> Watch {
        let tree = if self.has_processes() { Tree::from_now() } else { Tree::default() };
        Watch {
            tree,
            deadline: limit.and_then(|limit| Instant::now().checked_add(limit)),
            outlasts_cancel,
            alarm: None,
        }
    }

    pub(crate) fn add_alarm(&self, watch: &mut Watch) -> Alarm {
        watch.alarm.insert(Alarm { at: Arc::default(), notices: self.notices() }).clone()
    }

    pub(crate) fn adopt_node(&mut self, pid: u32) {
        self.node = Some((pid, None));
    }

    pub(crate) fn has_processes(&mut self) -> bool {
        self.reap(|_, _| {})
    }

    pub(crate) fn has_node(&mut self) -> bool {
        self.reap(|_, _| {});
        matches!(self.node, Some((_, None)))
    }

    pub(crate) fn notices(&self) -> Notices {
        self.inbox.sender()
    }

    /// Waits for `shell`; where it had to be stopped, also for all else that was, whose last words belong to it.
    /// The status is `None` if the shell would not die.
    pub(crate) fn wait_for(&mut self, shell: u32, watch: &mut Watch) -> (Option<ExitStatus>, End) {
        let known = [self.node, self.awaited].into_iter().flatten().find(|(pid, _)| *pid == shell);
        let (mut exit, mut end) = (known.and_then(|(_, exit)| exit), End::ByItself);
        self.awaited = None;
        // Also where it is older than the watch.
        watch.tree.include_group(shell);
        loop {
            if let Some((_, reply)) = self.reply.take().filter(|(pid, _)| *pid == shell && self.stopping.is_none()) {
                return (None, End::Replied(reply));
            }
            let any_left = self.reap(|pid, status| exit = exit.or((pid == shell).then_some(status)));
            let is_over = match &self.stopping {
                Some(Stopping { tree, .. }) => exit.is_some() && tree.spares_any() && tree.is_empty(),
                None => exit.is_some(),
            };
            if is_over || !any_left || self.has_given_up() {
                self.node.take_if(|(pid, _)| *pid == shell);
                self.stopping = None;
                return (exit, end);
            }
            match self.abort.clone() {
                Some(Abort { urgency: Urgency::Orderly, .. }) if watch.outlasts_cancel => {
                    watch.deadline = watch.deadline.into_iter().chain([Instant::now() + LIMIT_AFTER_ABORT]).min();
                }
                Some(Abort { outcome, .. }) if matches!(end, End::ByItself) => {
                    end = End::Aborted(outcome);
                    self.stop(Tree::default(), self.grace);
                }
                _ => {}
            }
            if self.stopping.is_none() && watch.due().is_some_and(|deadline| deadline <= Instant::now()) {
                end = End::TimedOut;
                self.stop(watch.tree.clone(), self.grace);
            }
            if let Some(call) = self.cache_calls.pop_front_if(|_| self.stopping.is_none()) {
                self.awaited = Some((shell, exit));
                return (None, End::Called(call.into()));
            }
            self.pause(watch.due().filter(|_| self.stopping.is_none()));
        }
    }

    /// Holds the next step back while the agent is not taking output.
    pub(crate) fn wait_until_drained(&mut self) -> Requests {
        loop {
            if let Some(requests) = self.drained.take() {
                return requests;
            }
            self.idle(None);
        }
    }

    /// Until the agent lets the job go on, or stops it.
    pub(crate) fn wait_for_leave(&mut self) {
        while !self.may_proceed && self.abort.is_none() {
            self.idle(None);
        }
    }

    /// Until the agent has answered errand `id`. An error is why the wait ended without.
    pub(crate) fn wait_for_answer(
        &mut self,
        id: u32,
        mut deadline: Option<Instant>,
        outlasts_cancel: bool,
    ) -> Result<Result<Answer, String>, End> {
        loop {
            if let Some((_, answer)) = self.answer.take().filter(|(answered, _)| *answered == id) {
                return Ok(answer);
            }
            self.check(&mut deadline, outlasts_cancel)?;
            self.idle(deadline);
        }
    }

    /// For work that is no process: an error says why it must stop. A cancel may bring its deadline forward.
    pub(crate) fn check(&mut self, deadline: &mut Option<Instant>, outlasts_cancel: bool) -> Result<(), End> {
        match self.abort.clone() {
            Some(Abort { urgency: Urgency::Orderly, .. }) if outlasts_cancel => {
                *deadline = deadline.iter().copied().chain([Instant::now() + LIMIT_AFTER_ABORT]).min();
            }
            Some(Abort { outcome, .. }) => return Err(End::Aborted(outcome)),
            None => {}
        }
        if deadline.is_some_and(|deadline| deadline <= Instant::now()) { Err(End::TimedOut) } else { Ok(()) }
    }

    /// Less long if the job is stopped meanwhile.
    pub(crate) fn sleep(&mut self, duration: Duration) {
        let deadline = Instant::now() + duration;
        while Instant::now() < deadline && self.abort.is_none() {
            self.idle(Some(deadline));
        }
    }

    /// For what sends no notice.
    pub(crate) fn wait_until(&mut self, holds: impl Fn() -> bool) {
        while !holds() {
            self.idle(Some(Instant::now() + INTERVAL / 10));
        }
    }

    /// Tells whether all are gone.
    pub(crate) fn end_all_processes(&mut self) -> bool {
        self.end(&Tree::default())
    }

    /// Likewise, of what has been started since `watch` was made.
    pub(crate) fn end_rest(&mut self, watch: &Watch) -> bool {
        let are_gone = self.end(&watch.tree);
        self.stopping = None;
        are_gone
    }

    fn end(&mut self, tree: &Tree) -> bool {
        while self.reap(|_, _| {}) && !(tree.spares_any() && tree.is_empty()) {
            if self.has_given_up() {
                return false;
            }
            if self.stopping.is_none() {
                self.stop(tree.clone(), self.grace.min(LEFTOVER_GRACE));
            }
            self.pause(None);
        }
        true
    }

    fn stop(&mut self, tree: Tree, grace: Duration) {
        let grace = if self.is_forced() { Duration::ZERO } else { grace };
        if !grace.is_zero() {
            tree.signal(Signal::SIGTERM);
            // A stopped process would not see the SIGTERM.
            tree.signal(Signal::SIGCONT);
        }
        self.stopping = Some(Stopping { tree, kill_at: Instant::now() + grace });
    }

    fn is_forced(&self) -> bool {
        self.abort.as_ref().is_some_and(|abort| abort.urgency == Urgency::Force)
    }

    fn has_given_up(&self) -> bool {
        self.stopping.as_ref().is_some_and(|stopping| stopping.kill_at.elapsed() > KILL_PATIENCE)
    }

    fn idle(&mut self, deadline: Option<Instant>) {
        self.reap(|_, _| {});
        self.take_notice(deadline);
    }

    fn reap(&mut self, mut on_exit: impl FnMut(u32, ExitStatus)) -> bool {
        tree::reap(|pid, status| {
            for known in [&mut self.node, &mut self.awaited].into_iter().filter(|known| **known == Some((pid, None))) {
                *known = Some((pid, Some(status)));
            }
            on_exit(pid, status);
        })
    }

    /// Sends SIGKILL if that is due, then sleeps until something happens, or until `deadline`.
    fn pause(&mut self, deadline: Option<Instant>) {
        let (now, is_forced) = (Instant::now(), self.is_forced());
        let next_look = self.stopping.as_mut().map(|Stopping { tree, kill_at }| {
            if is_forced {
                *kill_at = now.min(*kill_at);
            }
            if *kill_at <= now {
                tree.signal(Signal::SIGKILL);
            }
            now + INTERVAL
        });
        self.take_notice(next_look.or(deadline));
    }

    fn take_notice(&mut self, deadline: Option<Instant>) -> bool {
        match self.inbox.next(deadline) {
            None => return false,
            Some(Notice::LookAgain) => {}
            Some(Notice::Proceed) => self.may_proceed = true,
            Some(Notice::Answer(id, result)) => self.answer = Some((id, result)),
            Some(Notice::Reply(node, reply)) => self.reply = Some((node, reply)),
            Some(Notice::Cache(call)) => self.cache_calls.push_back(call),
            Some(Notice::Drained(requests)) => self.drained = Some(requests),
            Some(Notice::Abort(abort)) => {
                let urgency = abort.urgency;
                let first = self.abort.get_or_insert(abort);
                first.urgency = first.urgency.max(urgency);
            }
        }
        true
    }
}
