//! Phones for rates and numbers of calls that SIPp and the strict phones cannot reach.
//!
//! They say what SIPp's stock scenarios say, and judge a call only by its status codes.

mod callee;
mod caller;

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Result, ensure};
use ebbline_service::Clock;
use ebbline_sip::Message;
use ebbline_transport::udp::{self, BATCH, Inbox, Outbox};

use self::callee::Callee;
use self::caller::Caller;
pub use self::caller::{Hold, Tally};
use crate::wait;

/// RFC 3261 §17.1.1.1.
const T1: Duration = Duration::from_millis(500);
/// Sendings of one message before it is given up, some 32 s after the first.
const MAX_TRIES: u8 = 6;
const SDP: &[u8] = b"v=0\r\no=user1 53655765 2353687637 IN IP4 127.0.0.1\r\ns=-\r\n\
    c=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio 6000 RTP/AVP 0\r\na=rtpmap:0 PCMU/8000\r\n";
const NAP: Duration = Duration::from_micros(500);
/// Calls that may be dialling or hanging up at once, so that filling and ending are no overload.
const OPEN_AT_ONCE: u64 = 256;

/// A caller and its callee, run by whichever thread calls them.
pub struct Bulk {
    clock: Clock,
    caller: Caller,
    callee: Callee,
    near: Port,
    far: Port,
    inbox: Inbox,
}

struct Port {
    socket: UdpSocket,
    outbox: Outbox,
}

impl Port {
    fn bind(address: SocketAddr) -> Result<Port> {
        let socket = udp::bind(address, false)?;
        socket.set_nonblocking(true)?;
        Ok(Port { socket, outbox: Outbox::default() })
    }

    fn flush(&mut self) {
        // A datagram that cannot leave is a lost one, which SIP's timers make good.
        self.outbox.flush(&self.socket, |_, _, _| {});
    }
}

impl Bulk {
    /// The element at `target` must pass calls on to `callee`.
    pub fn new(target: SocketAddr, callee: SocketAddr) -> Result<Bulk> {
        let (near, far) = (Port::bind((target.ip(), 0).into())?, Port::bind(callee)?);
        Ok(Bulk {
            clock: Clock::start(),
            caller: Caller::new(near.socket.local_addr()?, target),
            callee: Callee::new(callee),
            near,
            far,
            inbox: Inbox::default(),
        })
    }

    pub fn tally(&self) -> Tally {
        self.caller.tally
    }

    /// Calls that the callee answered and that nobody has hung up.
    fn up_at_callee(&self) -> usize {
        self.callee.calls()
    }

    /// Dials `rate` calls a second until `is_over`, which is told the time since the start.
    pub fn dial_until(
        &mut self,
        rate: u32,
        hold: Hold,
        mut is_over: impl FnMut(Duration) -> bool,
    ) -> Result<()> {
        let (start, mut dialled) = (self.clock.now(), 0);
        while !is_over(self.clock.now() - start) {
            let now = self.clock.now();
            let due = ((now - start).as_secs_f64() * f64::from(rate)) as u64;
            let count = (due - dialled).min(BATCH as u64);
            (0..count).for_each(|_| self.caller.dial(now, hold, &mut self.near.outbox));
            dialled += count;
            self.turn(dialled < due)?;
        }
        Ok(())
    }

    pub fn dial_for(&mut self, rate: u32, hold: Hold, length: Duration) -> Result<()> {
        self.dial_until(rate, hold, |elapsed| elapsed >= length)
    }

    /// Dials, as fast as calls are answered, until `count` are held.
    pub fn fill(&mut self, count: u64) -> Result<()> {
        while self.tally().held() < count {
            let (tally, now) = (self.tally(), self.clock.now());
            ensure!(tally.failed + tally.lost == 0, "calls failed while filling: {tally:?}");
            ensure!(tally.refused < count, "calls are refused while filling: {tally:?}");
            let room = OPEN_AT_ONCE.min(count - tally.held()).saturating_sub(tally.open);
            (0..room).for_each(|_| self.caller.dial(now, Hold::ToTheEnd, &mut self.near.outbox));
            self.turn(false)?;
        }
        Ok(())
    }

    /// Waits for every open request to be answered or given up, but for no longer than `limit`.
    pub fn settle(&mut self, limit: Duration) -> Result<()> {
        let end = self.clock.now() + limit;
        while self.tally().open > 0 && self.clock.now() < end {
            self.turn(false)?;
        }
        Ok(())
    }

    /// Hangs up every call. Fails if one was refused or lost, or is left up at the callee.
    pub fn finish(&mut self) -> Result<Tally> {
        self.settle(wait::PATIENCE)?;
        while self.tally().held() + self.tally().open > 0 {
            let room = OPEN_AT_ONCE.saturating_sub(self.tally().open);
            self.caller.hang_up(self.clock.now(), room, &mut self.near.outbox);
            self.turn(false)?;
        }
        let end = self.clock.now() + wait::PATIENCE;
        while self.up_at_callee() > 0 && self.clock.now() < end {
            self.turn(false)?;
        }
        let (tally, dangling) = (self.tally(), self.up_at_callee());
        ensure!(tally.completed == tally.dialled, "not every call was completed: {tally:?}");
        ensure!(dangling == 0, "{dangling} calls were never hung up at the callee");
        Ok(tally)
    }

    /// Sends, reads and runs the timers once. Naps if there was little to do.
    fn turn(&mut self, is_in_a_hurry: bool) -> Result<()> {
        ensure!(!wait::is_interrupted(), "interrupted");
        self.near.flush();
        let (now, mut received) = (self.clock.now(), 0);
        // Reading comes first: a generator that falls behind must dial less, not lose answers.
        loop {
            let at_callee = self.inbox.receive(&self.far.socket).unwrap_or(0);
            for (source, bytes) in self.inbox.iter() {
                if let Ok(message) = Message::parse(bytes) {
                    self.callee.receive(now, source, &message, &mut self.far.outbox);
                }
            }
            self.far.flush();
            let at_caller = self.inbox.receive(&self.near.socket).unwrap_or(0);
            for message in self.inbox.iter().filter_map(|(_, bytes)| Message::parse(bytes).ok()) {
                self.caller.receive(now, &message, &mut self.near.outbox);
            }
            self.near.flush();
            received += at_callee + at_caller;
            if at_callee.max(at_caller) < BATCH {
                break;
            }
        }
        self.caller.wake(now, &mut self.near.outbox);
        self.callee.wake(now, &mut self.far.outbox);
        self.far.flush();
        if !is_in_a_hurry && received < BATCH {
            std::thread::sleep(NAP);
        }
        Ok(())
    }
}
