//! Lets many callers share a call to the store.

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::StoreError;

type Answer<A> = Result<A, StoreError>;

/// Questions that arrive during one call share the next.
pub(crate) struct SharedCalls<Q, A> {
    waiting: Mutex<Vec<(Q, oneshot::Sender<Answer<A>>)>>,
    /// Held by the caller that is asking the store for everyone.
    asking: tokio::sync::Mutex<()>,
}

impl<Q, A> Default for SharedCalls<Q, A> {
    fn default() -> Self {
        Self { waiting: Mutex::default(), asking: tokio::sync::Mutex::default() }
    }
}

impl<Q: Clone, A> SharedCalls<Q, A> {
    /// `ask` answers some questions in order. It may end early, but not before the first.
    pub(crate) async fn call<'a>(
        &self,
        question: &Q,
        ask: impl Fn(Vec<Q>) -> BoxFuture<'a, Answer<Vec<A>>>,
    ) -> Answer<A> {
        loop {
            let (caller, mut answer) = oneshot::channel();
            self.waiting.lock().push((question.clone(), caller));
            let answer = tokio::select! {
                biased;
                answer = &mut answer => answer,
                _asking = self.asking.lock() => {
                    let waiting = std::mem::take(&mut *self.waiting.lock());
                    let (questions, callers): (Vec<_>, Vec<_>) = waiting.into_iter().unzip();
                    if !questions.is_empty() {
                        hand_out(ask(questions).await, callers);
                    }
                    answer.await
                }
            };
            // No answer comes if the store's ended early, or if the caller that asked was dropped.
            if let Ok(answer) = answer {
                return answer;
            }
        }
    }
}

fn hand_out<A>(answers: Answer<Vec<A>>, callers: Vec<oneshot::Sender<Answer<A>>>) {
    let mut answers = answers.map(Vec::into_iter);
    for caller in callers {
        let answer = answers.as_mut().map(Iterator::next).map_err(|error| error.clone());
        if let Some(answer) = answer.transpose() {
            // The caller may have given up.
            let _ = caller.send(answer);
        }
    }
}
