//! Searches by backtracking on a thread of its own, since such a search can take years and cannot be interrupted.

use std::{
    sync::{
        Arc,
        mpsc::{Receiver, Sender, channel},
    },
    thread,
    time::Duration,
};

use regress::Regex;
use rustix::process::{Pid, setpriority_process};

use super::pattern::Groups;

/// For a job. After that, every search by backtracking times out at once.
const MAX_ABANDONED: usize = 2;
const LOWEST_PRIORITY: i32 = 19;

pub(super) struct TimedOut;

#[derive(Default)]
pub(super) struct Backtracker {
    worker: Option<Worker>,
    abandoned: usize,
}

/// It has one search at a time, and ends once this is dropped and that search is over.
struct Worker {
    thread_id: Pid,
    searches: Sender<(Arc<Regex>, String)>,
    results: Receiver<Option<Groups>>,
}

impl Backtracker {
    pub(super) fn has_abandoned_search(&self) -> bool {
        self.abandoned > 0
    }

    pub(super) fn find(&mut self, regex: &Arc<Regex>, line: &str, limit: Duration) -> Result<Option<Groups>, TimedOut> {
        if self.abandoned >= MAX_ABANDONED {
            return Err(TimedOut);
        }
        let worker = self.worker.take().or_else(Worker::start).ok_or(TimedOut)?;
        worker.searches.send((regex.clone(), line.to_owned())).map_err(|_| TimedOut)?;
        let Ok(found) = worker.results.recv_timeout(limit) else {
            self.abandoned += 1;
            // On Linux each thread has its own priority. This one must yield to the job's steps.
            let _ = setpriority_process(Some(worker.thread_id), LOWEST_PRIORITY);
            return Err(TimedOut);
        };
        self.worker = Some(worker);
        Ok(found)
    }
}

impl Worker {
    fn start() -> Option<Self> {
        let ((searches, queue), (answers, results)) = (channel::<(Arc<Regex>, String)>(), channel());
        let (introduction, thread_id) = channel();
        let work = move || {
            let _ = introduction.send(nix::unistd::gettid().as_raw());
            for (regex, line) in queue {
                let _ = answers.send(regex.find(&line).map(|found| found.groups().collect()));
            }
        };
        thread::Builder::new().spawn(work).ok()?;
        Some(Self { thread_id: Pid::from_raw(thread_id.recv().ok()?)?, searches, results })
    }
}
