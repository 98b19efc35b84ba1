//! Lines on their way to a reader that may be slow. What does not fit the queue is dropped and counted.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

const MAX_QUEUED_BYTES: usize = 1 << 20;
/// A reader that has stopped must not hold up the exit.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct LogWriter {
    queue: Sender<Message>,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    queued_bytes: AtomicUsize,
    dropped: AtomicU64,
}

enum Message {
    Line(Vec<u8>),
    Flush(Sender<()>),
    Switch(Box<dyn Write + Send>),
}

impl LogWriter {
    pub fn new(output: impl Write + Send + 'static) -> io::Result<Self> {
        let (queue, messages) = channel();
        let writer = Self { queue, state: Arc::default() };
        let state = Arc::clone(&writer.state);
        std::thread::Builder::new()
            .name("log".into())
            .spawn(move || drain(&messages, Box::new(output), &state))?;
        Ok(writer)
    }

    pub fn send(&self, line: Vec<u8>) {
        let fits = |queued| Some(queued + line.len()).filter(|total| *total <= MAX_QUEUED_BYTES);
        if self.state.queued_bytes.fetch_update(Relaxed, Relaxed, fits).is_ok() {
            drop(self.queue.send(Message::Line(line)));
        } else {
            self.state.dropped.fetch_add(1, Relaxed);
        }
    }

    /// Lines that are already queued still go to the old output.
    pub fn switch_to(&self, output: impl Write + Send + 'static) {
        drop(self.queue.send(Message::Switch(Box::new(output))));
    }

    pub fn dropped(&self) -> u64 {
        self.state.dropped.load(Relaxed)
    }

    pub fn finish(&self) {
        let (done, flushed) = channel();
        drop(self.queue.send(Message::Flush(done)));
        let _ = flushed.recv_timeout(FLUSH_TIMEOUT);
    }
}

/// Each write is one line.
impl Write for LogWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.send(line.to_vec());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn drain(messages: &Receiver<Message>, output: Box<dyn Write + Send>, state: &State) {
    let mut output = BufWriter::new(output);
    while let Ok(first) = messages.recv() {
        for message in std::iter::once(first).chain(messages.try_iter()) {
            match message {
                Message::Line(line) => {
                    if output.write_all(&line).is_err() {
                        state.dropped.fetch_add(1, Relaxed);
                    }
                    state.queued_bytes.fetch_sub(line.len(), Relaxed);
                }
                Message::Switch(new) => output = BufWriter::new(new),
                Message::Flush(done) => {
                    drop(output.flush());
                    let _ = done.send(());
                }
            }
        }
        drop(output.flush());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_that_has_stopped_costs_lines_and_no_wait() {
        let (_unread, pipe) = io::pipe().unwrap();
        let writer = LogWriter::new(pipe).unwrap();
        (0..4096).for_each(|_| writer.send(vec![b'x'; 1024]));
        assert!(writer.dropped() > 2000, "{}", writer.dropped());
    }
}
