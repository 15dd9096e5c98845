//! Tells a socket that is overloaded from one that is only busy.

use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, SystemTime};

use ebbline_cluster::Time;
use nix::sys::socket::{self, ControlMessageOwned, MsgFlags, sockopt};
use nix::sys::time::TimeSpec;

use crate::udp::BATCH;

/// A request and its answer each wait once, and together stay below SIP's first retransmission.
const LONGEST_WAIT: Duration = Duration::from_millis(200);
/// The socket must not have been empty for this long and for this many reads, so that one slow
/// step or a pause of the machine is no overload.
const LASTING: Duration = Duration::from_millis(100);
const LASTING_READS: u32 = 32;

/// The datagram at the head of a socket's queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Oldest {
    pub waited: Duration,
    /// How many the socket had dropped for want of room when this one came.
    pub drops: u32,
}

/// Has the kernel note on each datagram what [`oldest`] reads.
pub fn watch(socket: &impl AsFd) -> io::Result<()> {
    socket::setsockopt(socket, sockopt::ReceiveTimestampns, &true)?;
    Ok(socket::setsockopt(socket, sockopt::RxqOvfl, &1)?)
}

/// Leaves the datagram where it is. `None` if the socket is empty.
pub fn oldest(socket: &impl AsFd) -> Option<Oldest> {
    let (mut nothing, mut notes) = ([IoSliceMut::new(&mut [])], nix::cmsg_space!(TimeSpec, u32));
    let (fd, flags) = (socket.as_fd().as_raw_fd(), MsgFlags::MSG_PEEK | MsgFlags::MSG_DONTWAIT);
    let peeked = socket::recvmsg::<()>(fd, &mut nothing, Some(&mut notes), flags).ok()?;
    let mut oldest = Oldest::default();
    for note in peeked.cmsgs().ok()? {
        match note {
            ControlMessageOwned::ScmTimestampns(arrival) => {
                let arrival = SystemTime::UNIX_EPOCH + Duration::from(arrival);
                oldest.waited = arrival.elapsed().unwrap_or_default();
            }
            ControlMessageOwned::RxqOvfl(drops) => oldest.drops = drops,
            _ => {}
        }
    }
    Some(oldest)
}

/// A run of reads that have each filled their batch.
#[derive(Default)]
pub struct Backlog {
    since: Time,
    reads: u32,
    drops: Option<u32>,
    /// A small buffer overflows before anything has waited long.
    overflowed: Option<Time>,
}

impl Backlog {
    /// Whether the last read left datagrams in the socket.
    pub fn exists(&self) -> bool {
        self.reads > 0
    }

    /// Counts a read of `count` datagrams. Returns whether more come than can be handled.
    pub fn after(
        &mut self,
        now: Time,
        count: usize,
        oldest: impl FnOnce() -> Option<Oldest>,
    ) -> bool {
        if count < BATCH || !self.exists() {
            *self = Backlog { since: now, ..Backlog::default() };
        }
        self.reads = self.reads.saturating_add(u32::from(count == BATCH));
        let is_lasting = self.reads > LASTING_READS && now - self.since > LASTING;
        let Some(Oldest { waited, drops }) = is_lasting.then(oldest).flatten() else {
            return false;
        };
        if self.drops.replace(drops).is_some_and(|before| before != drops) {
            self.overflowed = Some(now);
        }
        waited > LONGEST_WAIT || self.overflowed.is_some_and(|when| now - when < LASTING)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::udp::{self, Inbox};

    /// The first millisecond, of a second with a read in each, at which the socket is overloaded.
    fn overloaded_at(
        count: impl Fn(u64) -> usize,
        head: impl Fn(u64) -> (u64, u32),
    ) -> Option<u64> {
        let mut backlog = Backlog::default();
        (0..1000).find(|&ms| {
            let oldest = Oldest { waited: Duration::from_millis(head(ms).0), drops: head(ms).1 };
            backlog.after(Time(ms * 1000), count(ms), || Some(oldest))
        })
    }

    #[test]
    fn only_a_lasting_queue_that_is_long_or_overflows_is_an_overload() {
        assert_eq!(overloaded_at(|_| BATCH, |_| (20, 7)), None, "never empty, but short");
        assert_eq!(overloaded_at(|_| BATCH, |ms| (ms / 2, 0)), Some(402), "growing");
        assert_eq!(overloaded_at(|_| BATCH, |ms| (5, ms as u32)), Some(102), "overflowing");
        let after_a_pause = |ms| if ms < 50 { BATCH } else { 3 };
        assert_eq!(overloaded_at(after_a_pause, |_| (900, 0)), None);
    }

    #[test]
    fn the_kernel_tells_of_the_oldest_datagram_and_of_drops() {
        let [from, to] =
            [(); 2].map(|()| udp::bind("127.0.0.1:0".parse().unwrap(), false).unwrap());
        socket2::SockRef::from(&to).set_recv_buffer_size(4096).unwrap();
        watch(&to).unwrap();
        assert_eq!(oldest(&to), None);

        from.connect(to.local_addr().unwrap()).unwrap();
        (0..100).for_each(|_| drop(from.send(&[0; 1000])));
        to.peek(&mut [0]).unwrap();
        let [first, later] = [(); 2].map(|()| oldest(&to).unwrap());
        assert!(first.drops == 0 && later.waited > first.waited, "{first:?} {later:?}");

        let kept = Inbox::default().receive(&to).unwrap();
        from.send(b"one more").unwrap();
        to.peek(&mut [0]).unwrap();
        assert_eq!(oldest(&to).unwrap().drops as usize, 100 - kept);
    }
}
