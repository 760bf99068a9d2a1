//! Lines: a cron pattern or an interval, a time zone, and the time from which slots are sought.
#![no_main]

use std::time::Duration;

use serde_json::json;
use towline_protocol::{Timestamp, parse_duration};
use towline_workflow::check;

libfuzzer_sys::fuzz_target!(|input: &str| {
    let mut lines = input.split('\n');
    let (text, zone) = (lines.next().unwrap_or_default(), lines.next().unwrap_or("UTC"));
    let now: Timestamp = lines.next().and_then(|time| time.parse().ok()).unwrap_or_default();
    assert_eq!(now.to_string().parse(), Ok(now));

    let written = match parse_duration(text) {
        Ok(_) => json!({"every": text, "missed": "all"}),
        Err(_) => json!({"cron": text, "timezone": zone, "missed": "all"}),
    };
    let workflow = json!({"on": {"schedule": [written]}, "jobs": {"a": {"runs-on": "x"}}});
    let Ok(workflow) = check(&workflow.to_string()).workflow else { return };
    let [schedule] = &workflow.schedules()[..] else { panic!("a schedule that passed its check is lost") };

    let Some(slot) = schedule.next_after(now) else { return };
    assert!(slot > now);
    // A slot does not depend on when it is asked for.
    for later in [now + slot.since(now) / 2, slot - Duration::from_millis(1)] {
        assert_eq!(schedule.next_after(later), Some(slot), "after {now} and after {later}");
    }
    let then = slot + Duration::from_secs(150);
    let due = schedule.due(slot, then);
    assert!(!due.to_run.is_empty() && due.to_run.is_sorted_by(|earlier, later| earlier < later));
    assert_eq!(due.next, schedule.next_after(then));
});
