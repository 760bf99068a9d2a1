//! What goes wrong, and when.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, timeout};

use crate::{
    link::{Condition, Direction},
    server,
    world::{World, millis, one_in},
};

#[derive(Clone, Copy, Debug)]
enum Fault {
    Cut,
    HalfOpen,
    Delay,
    Resend,
    Partition,
    OrchestratorCrash,
    AgentCrash,
    PowerCut,
    FailingStore,
    ClockJump,
    Cancel,
}

const FAULTS: [Fault; 11] = {
    use Fault::*;
    [Cut, HalfOpen, Delay, Resend, Partition, OrchestratorCrash, AgentCrash, PowerCut, FailingStore, ClockJump, Cancel]
};

pub(crate) async fn strike_all(world: &Arc<World>) {
    // Some worlds have only a few kinds, which then come together as they otherwise rarely would.
    let kinds = fastrand::choose_multiple(FAULTS, fastrand::usize(1..=FAULTS.len()));
    for _ in 0..fastrand::u32(1..=8) {
        let mut moments = world.moments.subscribe();
        let due = *moments.borrow() + if one_in(3) { fastrand::u64(1..=5) } else { fastrand::u64(1..=80) };
        let _ = timeout(Duration::from_secs(3), moments.wait_for(|&moment| moment >= due)).await;
        strike(world, *fastrand::choice(&kinds).unwrap()).await;
    }
}

async fn strike(world: &Arc<World>, fault: Fault) {
    let number = fastrand::usize(..world.machines.len());
    let (machine, span) = (&world.machines[number], if one_in(3) { millis(3_000..=12_000) } else { millis(1..=500) });
    let spoil_link = |condition| {
        // A link that has died stays dead.
        machine.state().link.send_if_modified(|now| {
            !matches!(now, Condition::Dead(_) | Condition::Cut) && std::mem::replace(now, condition) != condition
        });
    };
    world.note(&format!("FAULT {fault:?}"), format_args!("agent {number}, {span:?}"));
    world.count(format!("faults: {fault:?}"), 1);
    match fault {
        Fault::Cut => spoil_link(Condition::Cut),
        Fault::HalfOpen => {
            spoil_link(Condition::Dead(fastrand::choice([None, Some(Direction::Up), Some(Direction::Down)]).unwrap()));
        }
        Fault::Delay => spoil_link(Condition::Slow),
        Fault::Resend => spoil_link(Condition::Echoing),
        Fault::Partition => {
            spoil_link(if one_in(2) { Condition::Cut } else { Condition::Dead(None) });
            machine.state().unreachable_until = Some(Instant::now() + span);
        }
        Fault::OrchestratorCrash => server::start(world, span),
        Fault::AgentCrash => {
            machine.start(span);
            if one_in(2) {
                machine.tear_journals();
            }
        }
        Fault::PowerCut => {
            machine.start(span);
            machine.lose_power();
        }
        Fault::FailingStore => world.state().server.disk_fails = Some((Instant::now() + span, fastrand::u32(1..=5))),
        Fault::ClockJump => world.state().clock_offset_ms += fastrand::i64(-3_600_000..=3_600_000),
        Fault::Cancel => {
            let (Some(run), force) = (fastrand::choice(&world.state().runs).copied(), one_in(3)) else { return };
            if server::request(world, |process| process.cancel(run, force)).await {
                world.state().cancels.push(run);
            }
        }
    }
}
