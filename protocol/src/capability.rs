//! What an agent declares that it can do, and a job may need. They are text, so that either end can pass over one that
//! it does not know.

/// JavaScript and composite actions, a job's token, and the inputs of the built-in actions that reach beyond the run.
pub const ACTIONS: &str = "actions";

/// Making the merge of a pull request, which its forge does not have.
pub const MERGES: &str = "merges";

/// Those of this version's agent.
pub const ALL: &[&str] = &[ACTIONS, MERGES];
