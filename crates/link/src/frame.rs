//! Frames: a big-endian 32-bit length, then one postcard value. An empty frame is a keep-alive.

use std::marker::PhantomData;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout, timeout_at};

use crate::LinkError;

/// The largest frame once the peer is authenticated.
pub const MAX_FRAME: usize = 256 << 20;
/// How often [`Writer::pump`] shows that an idle link is alive.
pub const KEEP_ALIVE: Duration = Duration::from_millis(500);
/// The silence after which a peer that sends keep-alives counts as dead.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(3);

const HEADER: usize = 4;
const CHUNK: usize = 64 << 10;
/// A buffer that one large frame grew past this is given back.
const RETAINED: usize = 4 << 20;
/// If it was this process that stood still, the peer's bytes are waiting: look once more.
const LAST_LOOK: Duration = Duration::from_millis(100);

pub(crate) type Source = Box<dyn AsyncRead + Send + Sync + Unpin>;
pub(crate) type Sink = Box<dyn AsyncWrite + Send + Sync + Unpin>;

/// The receiving half of a link.
pub struct Reader<T> {
    source: Source,
    buffer: BytesMut,
    idle_timeout: Option<Duration>,
    heard: Instant,
    message: PhantomData<fn() -> T>,
}

impl<T: DeserializeOwned> Reader<T> {
    pub(crate) fn new(source: Source) -> Self {
        let (buffer, heard) = (BytesMut::new(), Instant::now());
        Reader { source, buffer, idle_timeout: None, heard, message: PhantomData }
    }

    /// Makes [`Reader::recv`] fail after this much silence. The peer must send keep-alives.
    #[must_use]
    pub fn with_idle_timeout(mut self, limit: Duration) -> Self {
        self.idle_timeout = Some(limit);
        self
    }

    /// The next message. Cancel-safe.
    pub async fn recv(&mut self) -> Result<T, LinkError> {
        loop {
            if let Some(message) = self.buffered()? {
                return Ok(message);
            }
            self.fill().await?;
        }
    }

    /// The next message if an earlier read brought all of it. Makes no system call.
    pub fn buffered(&mut self) -> Result<Option<T>, LinkError> {
        while let Some(&header) = self.buffer.first_chunk() {
            let size = u32::from_be_bytes(header) as usize;
            if size > MAX_FRAME {
                return Err(LinkError::TooLarge { size, limit: MAX_FRAME });
            }
            let Some(body) = self.buffer.get(HEADER..HEADER + size) else { break };
            let message = (size > 0).then(|| postcard::from_bytes(body)).transpose()?;
            self.buffer.advance(HEADER + size);
            if size > RETAINED {
                self.buffer = BytesMut::from(&self.buffer[..]);
            }
            if message.is_some() {
                return Ok(message);
            }
        }
        Ok(None)
    }

    async fn fill(&mut self) -> Result<(), LinkError> {
        self.buffer.reserve(CHUNK);
        let mut read = std::pin::pin!(self.source.read_buf(&mut self.buffer));
        let count = match self.idle_timeout {
            None => read.await,
            Some(limit) => {
                let deadline = (self.heard + limit).max(Instant::now());
                match timeout_at(deadline, &mut read).await {
                    Ok(count) => count,
                    Err(_) => timeout(LAST_LOOK, read).await.or(Err(LinkError::Silent(limit)))?,
                }
            }
        };
        if self.idle_timeout.is_some() {
            self.heard = Instant::now();
        }
        match count {
            Ok(1..) => Ok(()),
            Err(error) if error.kind() != std::io::ErrorKind::UnexpectedEof => Err(error.into()),
            _ => Err(LinkError::Closed),
        }
    }
}

/// The sending half of a link. Dropping both halves closes the link.
pub struct Writer<T> {
    sink: Sink,
    buffer: Vec<u8>,
    written: usize,
    message: PhantomData<fn(&T)>,
}

impl<T: Serialize> Writer<T> {
    pub(crate) fn new(sink: Sink) -> Self {
        Writer { sink, buffer: Vec::new(), written: 0, message: PhantomData }
    }

    /// Encodes `message` straight into the buffer that the next [`Writer::flush`] writes.
    pub fn queue(&mut self, message: &T) -> Result<(), LinkError> {
        let start = self.buffer.len();
        self.buffer.extend_from_slice(&[0; HEADER]);
        let encoded = ebbline_cluster::pack(message, &mut self.buffer);
        let size = self.buffer.len() - start - HEADER;
        if encoded.is_err() || size > MAX_FRAME {
            self.buffer.truncate(start);
            encoded?;
            return Err(LinkError::TooLarge { size, limit: MAX_FRAME });
        }
        self.buffer[start..start + HEADER].copy_from_slice(&(size as u32).to_be_bytes());
        Ok(())
    }

    /// The bytes queued and not yet written.
    pub fn queued(&self) -> usize {
        self.buffer.len() - self.written
    }

    /// Writes everything queued. Cancel-safe: the next call carries on where this one stopped.
    pub async fn flush(&mut self) -> Result<(), LinkError> {
        while self.queued() > 0 {
            match self.sink.write(&self.buffer[self.written..]).await? {
                0 => return Err(LinkError::Closed),
                count => self.written += count,
            }
        }
        self.buffer.clear();
        self.buffer.shrink_to(RETAINED);
        self.written = 0;
        Ok(self.sink.flush().await?)
    }

    pub async fn send(&mut self, message: &T) -> Result<(), LinkError> {
        self.queue(message)?;
        self.flush().await
    }

    /// Writes what comes from `messages`, many to a system call, with a keep-alive after each
    /// [`KEEP_ALIVE`] of silence. Returns once every sender is gone and all is written.
    pub async fn pump(&mut self, messages: &mut mpsc::Receiver<T>) -> Result<(), LinkError> {
        loop {
            match timeout(KEEP_ALIVE, messages.recv()).await {
                Ok(Some(message)) => self.queue(&message)?,
                Ok(None) => return Ok(()),
                Err(_) => self.buffer.extend_from_slice(&[0; HEADER]),
            }
            while self.queued() < 4 * CHUNK
                && let Ok(message) = messages.try_recv()
            {
                self.queue(&message)?;
            }
            self.flush().await?;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pipe(capacity: usize) -> (Writer<String>, Reader<String>) {
        let (near, far) = tokio::io::duplex(capacity);
        (Writer::new(Box::new(near)), Reader::new(Box::new(far)))
    }

    #[tokio::test]
    async fn cancelled_reads_and_writes_lose_nothing() {
        let (mut writer, mut reader) = pipe(3);
        let sent: Vec<String> = (0..50).map(|n| "x".repeat(n)).collect();
        sent.iter().for_each(|text| writer.queue(text).unwrap());
        let mut received = Vec::new();
        while received.len() < sent.len() {
            tokio::select! {
                biased;
                text = reader.recv() => received.push(text.unwrap()),
                _ = writer.flush(), if writer.queued() > 0 => {}
                () = tokio::task::yield_now() => {}
            }
        }
        assert_eq!(received, sent);
    }

    #[tokio::test]
    async fn an_oversized_frame_is_refused_by_its_header() {
        let bytes: &[u8] = &[0x10, 0, 0, 1];
        let error = Reader::<String>::new(Box::new(bytes)).recv().await.unwrap_err();
        assert!(matches!(error, LinkError::TooLarge { .. }), "{error}");
    }

    #[tokio::test]
    async fn keep_alives_are_skipped_and_silence_is_noticed() {
        let (mut near, far) = tokio::io::duplex(64);
        near.write_all(&[0, 0, 0, 0, 0, 0, 0, 2, 1, b'a']).await.unwrap();
        let mut reader = Reader::<String>::new(Box::new(far)).with_idle_timeout(Duration::ZERO);
        assert_eq!(reader.recv().await.unwrap(), "a");
        assert!(matches!(reader.recv().await, Err(LinkError::Silent(_))));
    }
}
