//! The job state machine, and the other closed sets of names.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

/// An enum that is spelled the same in JSON, in the store and on the command line.
macro_rules! named {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $text:literal),* $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub enum $name {
            $($(#[$variant_doc])* #[serde(rename = $text)] $variant),*
        }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $text),* }
            }
        }

        // The derived one does not see a `rename` that comes from a macro.
        impl utoipa::PartialSchema for $name {
            fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
                let text = utoipa::openapi::ObjectBuilder::new().schema_type(utoipa::openapi::Type::String);
                text.enum_values(Some([$($text),*])).into()
            }
        }

        impl utoipa::ToSchema for $name {}

        impl FromStr for $name {
            type Err = UnknownName;

            fn from_str(text: &str) -> Result<Self, UnknownName> {
                match text {
                    $($text => Ok(Self::$variant),)*
                    _ => Err(UnknownName { found: text.to_owned(), expected: &[$($text),*] }),
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.as_str())
            }
        }
    };
}

named! {
    /// Where a job stands. Runs and steps use a part of the same names.
    Status {
        /// Waits for its `needs`, an approval, its turn in a matrix or a concurrency group.
        Pending = "pending",
        Queued = "queued",
        /// An agent has it, and no step has been allowed to start.
        Claimed = "claimed",
        Running = "running",
        /// Running, as far as is known, on an agent that is away.
        Recovering = "recovering",
        Cancelling = "cancelling",
        Success = "success",
        Failed = "failed",
        Cancelled = "cancelled",
        Skipped = "skipped",
        Expired = "expired",
    }
}

named! {
    /// Why a job ended.
    ExitReason {
        Success = "success",
        Error = "error",
        Timeout = "timeout",
        Cancelled = "cancelled",
        MaxTurns = "max_turns",
        OutOfMemory = "out_of_memory",
        AgentLost = "agent_lost",
        SetupFailed = "setup_failed",
    }
}

named! {
    /// How a run began.
    #[derive(Default)]
    Trigger {
        #[default]
        Manual = "manual",
        Webhook = "webhook",
        Schedule = "schedule",
        Event = "event",
        Web = "web",
        /// A task that branches off a session; not a pull request from a fork.
        Fork = "fork",
        Chat = "chat",
        Slack = "slack",
        Discord = "discord",
    }
}

named! {
    /// What a token may do.
    Role { Admin = "admin", Operator = "operator", Viewer = "viewer", Agent = "agent" }
}

named! {
    /// Whether an agent can receive a job.
    AgentStatus { Online = "online", Draining = "draining", Offline = "offline" }
}

named! {
    /// What stands between a job and its agent's machine.
    SandboxKind { BareMetal = "bare-metal", Container = "container", Firecracker = "firecracker" }
}

named! {
    /// What a row of a job is. The last four are hooks.
    #[derive(Default)]
    StepKind {
        Init = "init",
        #[default]
        Step = "step",
        /// What an action does after the last step.
        Post = "post",
        OnSuccess = "on-success",
        OnFailure = "on-failure",
        OnCancel = "on-cancel",
        Cleanup = "cleanup",
    }
}

named! {
    /// Which part of an action a row runs.
    Stage { Pre = "pre", Main = "main", Post = "post" }
}

named! {
    /// How grave an annotation is.
    Level { Notice = "notice", Warning = "warning", Error = "error" }
}

named! {
    /// Whose API a repository's host speaks. Forgejo speaks Gitea's.
    Forge {
        Github = "github",
        Gitlab = "gitlab",
        #[serde(alias = "forgejo")]
        Gitea = "gitea",
    }
}

named! {
    /// Where a delivery came from.
    DeliverySource {
        Github = "github",
        Gitlab = "gitlab",
        Gitea = "gitea",
        Generic = "generic",
        Schedule = "schedule",
        Emit = "emit",
    }
}

named! {
    /// What came of a delivery.
    DeliveryStatus {
        Pending = "pending",
        /// At least one run.
        Started = "started",
        Ignored = "ignored",
        /// Its workflows could not be read.
        Failed = "failed",
    }
}

named! {
    /// What the event stream tells of.
    EventKind {
        RunCreated = "run.created",
        RunFinished = "run.finished",
        JobCreated = "job.created",
        JobForked = "job.forked",
        JobStarted = "job.started",
        JobOutput = "job.output",
        JobCompleted = "job.completed",
        JobFailed = "job.failed",
        JobCancelled = "job.cancelled",
        AgentOnline = "agent.online",
        AgentOffline = "agent.offline",
    }
}

named! {
    /// What a message of a coding agent's conversation is.
    MessageKind {
        System = "system",
        Assistant = "assistant",
        ToolUse = "tool_use",
        ToolResult = "tool_result",
        Error = "error",
    }
}

named! {
    /// How an agent gets its jobs.
    #[derive(Default)]
    Transport {
        #[default]
        Websocket = "websocket",
        Poll = "poll",
        Launcher = "launcher",
    }
}

named! {
    /// What a request to cancel has done.
    CancelOutcome { Cancelling = "cancelling", Cancelled = "cancelled", AlreadyStopped = "already_stopped" }
}

#[derive(Debug, thiserror::Error)]
#[error("`{found}` is not one of {}", expected.join(", "))]
pub struct UnknownName {
    found: String,
    expected: &'static [&'static str],
}

impl Status {
    pub fn is_final(self) -> bool {
        matches!(self, Self::Success | Self::Failed | Self::Cancelled | Self::Skipped | Self::Expired)
    }

    /// Of a job that has ended: nothing is to be held against it, or done again.
    pub fn is_clean(self) -> bool {
        matches!(self, Self::Success | Self::Skipped)
    }

    /// The whole state machine of a job.
    pub fn can_become(self, next: Self) -> bool {
        use Status::*;
        match self {
            Pending => matches!(next, Queued | Skipped | Cancelled | Failed),
            Queued => matches!(next, Claimed | Cancelled | Failed | Expired),
            Claimed => matches!(next, Running | Queued | Cancelling | Failed | Cancelled),
            // Back to `Queued` or `Pending` only before its first rule or step, or by its `retry`.
            Running | Recovering => next != self && !matches!(next, Claimed | Expired),
            Cancelling => next == Cancelled,
            Success | Failed | Cancelled | Skipped | Expired => false,
        }
    }
}

impl Role {
    /// People's roles form a ladder. `agent` stands aside: a worker's token can do nothing else.
    pub fn includes(self, needed: Self) -> bool {
        self == needed || matches!((self, needed), (Self::Admin, _) | (Self::Operator, Self::Viewer))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn successors(from: Status) -> Vec<Status> {
        Status::ALL.iter().copied().filter(|&next| from.can_become(next)).collect()
    }

    #[test]
    fn only_a_final_state_has_no_way_out() {
        for &status in Status::ALL {
            assert_eq!(successors(status).is_empty(), status.is_final(), "{status}");
        }
    }

    #[test]
    fn a_cancelled_job_is_never_green() {
        assert_eq!(successors(Status::Cancelling), [Status::Cancelled]);
    }

    #[test]
    fn an_agent_token_can_do_nothing_else() {
        let allowed: Vec<_> = Role::ALL.iter().filter(|&&needed| Role::Agent.includes(needed)).collect();
        assert_eq!(allowed, [&Role::Agent]);
        assert!(!Role::Operator.includes(Role::Agent));
    }

    #[test]
    fn an_unknown_name_lists_the_known_ones() {
        let error = "root".parse::<Role>().unwrap_err();
        assert_eq!(error.to_string(), "`root` is not one of admin, operator, viewer, agent");
    }
}
