//! Answers that need the bytes: merges, stale saves, clouds' conflict copies, and settling marks.

use merge_engine::content::{self, Merged, Side};
use protocol::message::{Answer, Made, Question, Wanted};
use protocol::{Content, Fault, RelPath};

use crate::intake::{sketch_of, starts_like_text};
use crate::transfer::not_held;
use crate::work::Proxy;

/// All the stored versions that one conflict copy is compared with have to fit in this.
const FOLD_BYTES_MAX: u64 = 64 << 20;

fn no(why: &str) -> Answer {
    Answer::No(why.into())
}

impl Proxy {
    pub(crate) async fn answer(&self, question: Question) -> Result<Answer, Fault> {
        let _turn = self.questions.acquire().await;
        let _pin = self.store.pin().await?;
        let answer = match question {
            Question::Merge { path, base, sides } => self.merge(path, base, sides).await?,
            Question::Stale { delivered, save, earlier } => self.judge_save(delivered, save, earlier).await?,
            Question::Fold { path, copy, stored } => self.fold(path, copy, stored).await?,
            Question::Choose { marked, author } => {
                let bytes = self.load(&marked).await?;
                match content::settle_marks(&bytes, &author) {
                    Some(settled) => Answer::Merged(self.keep(settled, marked.content, bytes).await?),
                    None => no(&format!("its marks are from {}", content::mark_authors(&bytes).join(" and "))),
                }
            }
        };
        self.make_lasting(answer.made().map(|made| made.content).into_iter().collect()).await.map(|()| answer)
    }

    /// `None` if it is not text, is too large, or is held by no source, none of which trying again will mend.
    async fn load_text(&self, wanted: &Wanted) -> Result<Option<Vec<u8>>, Fault> {
        match self.load(wanted).await {
            _ if wanted.content.size > content::MERGE_BYTES_MAX => Ok(None),
            Ok(bytes) => Ok(Some(bytes).filter(|bytes| starts_like_text(bytes))),
            Err(fault) if fault == not_held() => Ok(None),
            // The source may be another replica, whose trouble must not stop the one that is asking.
            Err(fault) => Err(Fault::other(format!("a version to merge could not be fetched: {fault}"))),
        }
    }

    async fn keep(&self, bytes: Vec<u8>, base: Content, base_bytes: Vec<u8>) -> Result<Made, Fault> {
        self.store
            .run(move |packs| {
                let content = packs.put_merged(&bytes, base, &base_bytes)?;
                Ok(Made { content, sketch: sketch_of(&bytes), marked: !content::mark_authors(&bytes).is_empty() })
            })
            .await
    }

    async fn merge(&self, path: RelPath, base: Wanted, sides: [(String, Wanted); 2]) -> Result<Answer, Fault> {
        let mut texts = Vec::new();
        for (_, side) in &sides {
            let side = Wanted { basis: Some(base.content), ..side.clone() };
            let Some(bytes) = self.load_text(&side).await? else { return Ok(no("it is not text that can be merged")) };
            texts.push(bytes);
        }
        let Some(base_bytes) = self.load_text(&base).await? else {
            return Ok(no("the version that both started from is no longer stored"));
        };
        let merge = move || {
            let sides: Vec<Side> =
                sides.iter().zip(&texts).map(|((author, _), bytes)| Side { author, bytes }).collect();
            (content::merge(path.as_str(), &base_bytes, &sides), base_bytes)
        };
        let (merged, base_bytes) = self.store.compute(merge).await?;
        Ok(match merged {
            Merged::Clean(bytes) => Answer::Merged(self.keep(bytes, base.content, base_bytes).await?),
            Merged::Marked(bytes) => Answer::Marked(self.keep(bytes, base.content, base_bytes).await?),
            Merged::Disputed { bytes, .. } => Answer::Disputed(self.keep(bytes, base.content, base_bytes).await?),
            Merged::Unmergeable(reason) => Answer::No(reason.to_string()),
        })
    }

    /// The oldest version that fits is the one, for a save from it also undoes all that came after.
    async fn judge_save(&self, delivered: Wanted, save: Wanted, earlier: Vec<Wanted>) -> Result<Answer, Fault> {
        let mut texts = Vec::new();
        for wanted in [&save, &delivered] {
            let Some(bytes) = self.load_text(wanted).await? else { return Ok(no("it is not text that is stored")) };
            texts.push(bytes);
        }
        let texts = std::sync::Arc::new(texts);
        for (index, wanted) in earlier.iter().enumerate() {
            let (Some(bytes), texts) = (self.load_text(wanted).await?, texts.clone()) else { continue };
            if self.store.compute(move || content::is_stale_save(&bytes, &texts[1], &texts[0])).await? {
                return Ok(Answer::Stale(index));
            }
        }
        Ok(no("it builds on what was delivered"))
    }

    async fn fold(&self, path: RelPath, copy: Wanted, stored: Vec<Wanted>) -> Result<Answer, Fault> {
        let Some(copy) = self.load_text(&copy).await? else { return Ok(no("the copy cannot be merged")) };
        let (mut indexes, mut texts, mut room) = (Vec::new(), Vec::new(), FOLD_BYTES_MAX);
        for (index, wanted) in stored.iter().enumerate() {
            let Some(left) = room.checked_sub(wanted.content.size) else { break };
            if let Some(bytes) = self.load_text(wanted).await? {
                indexes.push(index);
                texts.push(bytes);
                room = left;
            }
        }
        if indexes.first() != Some(&0) {
            return Ok(no("the file itself cannot be merged"));
        }
        let fold = move || {
            let versions: Vec<&[u8]> = texts.iter().map(Vec::as_slice).collect();
            content::fold_copy(path.as_str(), &versions, &texts[0], &copy).map(|folded| (folded, texts.swap_remove(0)))
        };
        Ok(match self.store.compute(fold).await? {
            Some(((closest, bytes), current)) => {
                Answer::Folded(indexes[closest], self.keep(bytes, stored[0].content, current).await?)
            }
            None => no("the copy does not merge cleanly"),
        })
    }
}
