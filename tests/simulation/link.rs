//! One connection between an agent and the orchestrator. Frames keep their order, as on TCP.

use std::{future::pending, sync::Arc};

use tokio::{
    sync::{
        mpsc::{Receiver, Sender, channel},
        watch,
    },
    time::sleep,
};

use crate::{
    invariants,
    world::{World, millis, one_in},
};

const BUFFERED_FRAMES: usize = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Condition {
    #[default]
    Good,
    Slow,
    /// It delivers some frames twice.
    Echoing,
    /// Nothing more arrives in this direction, or in any, and no end learns of it.
    Dead(Option<Direction>),
    Cut,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Direction {
    Up,
    Down,
}

/// Returns the agent's end, unless no orchestrator listens.
pub(crate) fn open(
    world: &Arc<World>,
    agent: usize,
    condition: &watch::Sender<Condition>,
) -> Option<(Sender<String>, Receiver<String>)> {
    let process = world.state().server.process.clone()?;
    let [(agent_sends, up), (down_sender, agent_receives), (server_sends, down), (up_sender, server_receives)] =
        [(); 4].map(|()| channel(BUFFERED_FRAMES));
    world.state().server.tasks.spawn(process.serve(server_sends, server_receives));
    for (direction, from, to) in [(Direction::Up, up, up_sender), (Direction::Down, down, down_sender)] {
        tokio::spawn(carry(world.clone(), (agent, direction), condition.clone(), from, to));
    }
    Some((agent_sends, agent_receives))
}

async fn carry(
    world: Arc<World>,
    (agent, direction): (usize, Direction),
    condition: watch::Sender<Condition>,
    mut from: Receiver<String>,
    to: Sender<String>,
) {
    let forward = async {
        loop {
            let frame = from.recv().await;
            if let Some(frame) = frame.as_ref().filter(|_| direction == Direction::Down) {
                invariants::check_acknowledgement(&world, frame);
            }
            world.pass_moment().await;
            let now = *condition.borrow();
            match now {
                Condition::Dead(dead) if dead.is_none_or(|dead| dead == direction) => pending().await,
                Condition::Slow => sleep(millis(0..=1_500)).await,
                _ => {}
            }
            let Some(frame) = frame else { return };
            for _ in 0..=usize::from(now == Condition::Echoing && one_in(3)) {
                world.note(
                    if direction == Direction::Up { "from agent" } else { "to agent" },
                    format_args!("{agent} {frame}"),
                );
                if to.send(frame.clone()).await.is_err() {
                    return;
                }
            }
        }
    };
    let mut conditions = condition.subscribe();
    tokio::select! {
        biased;
        _ = conditions.wait_for(|&now| now == Condition::Cut) => {}
        () = forward => {}
    }
}
