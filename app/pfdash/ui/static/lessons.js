// The Lessons tab, and the strip that shows the open lesson's step above any tab.

import {element, setText} from "./dom.js"

export function buildLessonsTab({lessons, glossary}, change) {
  const links = lessons.map(([name, title, summary], index) => {
    const link = element("a", {href: `?lesson=${encodeURIComponent(name)}`},
      element("b", {}, `${index + 1}. ${title}`), element("span", {}, summary))
    link.onclick = (event) => {
      if (event.ctrlKey || event.metaKey || event.shiftKey) return
      event.preventDefault()
      change("lesson", name)
    }
    return link
  })
  const terms = glossary.map(([term, meaning]) => element("div", {}, element("dt", {}, term), element("dd", {}, meaning)))
  return element("div", {className: "tab-area lessons", hidden: true},
    element("h2", {}, "Lessons"), element("div", {className: "course"}, ...links),
    element("h2", {}, "Glossary"), element("dl", {}, ...terms))
}

// Returns [verdict, reply, isWrong] for an answer. A free-text answer is not marked right or wrong.
function judge({choices, between, reply}, answer) {
  const choice = choices[answer]
  if (choice) return [choice.right ? "Yes." : "No.", `${choice.reply} ${reply}`, !choice.right]
  if (!between) return ["Noted.", reply || "The next steps show whether you are right."]
  // 1,000 is a thousand, as the dashboard writes it, and 0,5 is a half.
  const number = Number(answer.replace(/(?<=[1-9]\d*)[, ](?=\d{3}\b)/g, "").replace(",", ".").replace("−", "-"))
  if (Number.isNaN(number)) return ["", "Answer with a number."]
  if (number < between[0]) return ["Too low.", reply, true]
  if (number > between[1]) return ["Too high.", reply, true]
  return ["Yes.", reply]
}

// A prediction's choices or field, and the response to it.
class Answers {
  constructor() {
    this.given = new Map()
    this.form = element("form", {onsubmit: (event) => event.preventDefault()})
    this.response = element("div", {role: "status"}, element("strong"), " ", element("span"))
    this.el = element("div", {className: "answers"}, this.form, this.response)
  }

  ask(question, place) {
    this.el.hidden = !question
    if (!question || place === this.place) return
    Object.assign(this, {question, place})
    const field = element("input", {label: "Your answer", placeholder: question.between ? "a number" : "your guess", value: this.given.get(place) ?? ""})
    const answer = () => {
      if (field.value.trim()) this.respond(field.value.trim())
      field.blur() // so that space plays
    }
    const buttons = question.choices.map(({text}, at) => element("button", {onclick: () => this.respond(at)}, text))
    this.form.replaceChildren(...(buttons.length ? buttons : [field, element("button", {onclick: answer}, "Answer")]))
    this.respond(this.given.get(place))
  }

  respond(answer) {
    this.given.set(this.place, answer)
    const [verdict, reply, isWrong] = answer === undefined ? ["", ""] : judge(this.question, answer)
    setText(this.response.firstChild, verdict)
    setText(this.response.lastChild, reply)
    this.response.className = isWrong ? "wrong" : ""
    for (const at of this.question.choices.keys()) this.form.children[at].ariaPressed = at === answer
  }
}

export class LessonStrip {
  constructor(change) {
    this.title = element("small")
    this.kind = element("b")
    this.text = element("span")
    this.previous = element("button", {onclick: () => change("lesson_step", this.step - 1)}, "Previous")
    this.next = element("button", {onclick: () => (this.last ? change("tab", "lessons") : change("lesson_step", this.step + 1))})
    const close = element("button", {className: "icon", label: "Close the lesson", onclick: () => change("lesson", "")}, "×")
    this.answers = new Answers()
    const words = element("div", {className: "words"}, element("p", {}, this.kind, this.text), this.answers.el)
    const turning = element("div", {className: "turning"}, this.previous, this.next, close)
    this.el = element("section", {className: "lesson", label: "Lesson", hidden: true}, this.title, words, turning)
  }

  show(lesson) {
    this.el.hidden = !lesson
    if (!lesson) return
    const {title, step, steps, kind, text, question} = lesson
    Object.assign(this, {step, last: step === steps})
    setText(this.title, `${title} · ${step} of ${steps}`)
    setText(this.kind, `${kind}: `)
    setText(this.text, text)
    this.answers.ask(question, `${title} ${step}`)
    setText(this.next, this.last ? "All lessons" : "Next")
    this.previous.disabled = step === 1
  }
}
