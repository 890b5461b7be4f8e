// A live figure: its controls, its runs and its two pictures.
import { spaced } from "./solver.js";
import { brief, Equations, simulate } from "./model.js";
import { Habitat } from "./habitat.js";
import { Scale, Sheet } from "./plot.js";
import { plane, profile, rateLine, series, space, totals } from "./views.js";
import {
  button,
  legendEntry,
  make,
  numberBox,
  part,
  readTheme,
  slider,
  watchPointer,
} from "./controls.js";

const FILM_SECONDS = 12;
const FIRST_VIEW = { turn: 0.6, tilt: 0.4 };
const ARROW_KEYS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

class Panel {
  scales = new Map();
  controls = new Map();
  pickers = [];
  equilibria = [];

  constructor(root, recipe) {
    Object.assign(this, { root, recipe, equations: new Equations(recipe) });
    this.names = recipe.params.map(([name]) => name);
    this.defaults = new Map([...recipe.params, ...recipe.defaults]);
    this.status = make("p", { className: "pp-status", role: "status" });
    this.log = make("input", { type: "checkbox", onchange: () => this.schedule() });
  }

  mount() {
    const { recipe, root } = this, sliders = [], boxes = [];
    for (const [name, low, high] of recipe.sliders) {
      const title = recipe.variables.includes(name) ? `${name} at the start` : name;
      sliders.push(this.#control(name, (moved) => slider(name, title, low, high, moved)));
    }
    for (const name of recipe.variables) {
      if (!this.defaults.has(name) || this.controls.has(name)) continue;
      boxes.push(this.#control(name, (moved) => numberBox(name, `${name} at the start`, moved)));
    }
    this.presets = recipe.presets.map(([title, values]) =>
      button(title, () => this.choose(values))
    );
    this.canvases = this.views.map(([, ariaLabel]) => make("canvas", { role: "img", ariaLabel }));
    const species = recipe.labels.map((label, i) =>
      legendEntry("species", label, recipe.colours[i])
    );
    root.append(part(
      "body",
      make("p", { className: "pp-hint" }, make("strong", {}, "Try this"), " ", recipe.hint),
      part("legend", ...species, ...this.legend()),
      part("plots", ...this.canvases),
      this.status,
      part("sliders", ...sliders),
      part("row", ...this.presets),
      part(
        "row",
        ...this.tools(boxes),
        make("label", { className: "pp-log" }, this.log, "Log scale"),
        button("Reset", () => this.reset()),
      ),
    ));
    root.classList.add("pp-running");
    root.style.setProperty("--pp-first", recipe.colours[0]);
    root.style.setProperty("--pp-second", recipe.colours.at(-1));
    this.reset();
    this.redraw();
    new ResizeObserver(() => this.schedule()).observe(root);
    new MutationObserver(() => (this.theme = null, this.schedule()))
      .observe(document.documentElement, { attributeFilter: ["data-theme"] });
  }

  #control(name, build) {
    const control = build((value) => this.set(Number.isFinite(value) ? [[name, value]] : []));
    this.controls.set(name, control);
    return control.node;
  }

  set(changes) {
    for (const [name, value] of changes) this.values.set(name, value);
    for (const [name, control] of this.controls) control.show(this.values.get(name));
    this.recipe.presets.forEach(([, values], i) => {
      const wanted = new Map([...this.defaults, ...values]);
      const chosen = [...wanted].every(([name, value]) => this.values.get(name) === value);
      this.presets[i].ariaPressed = String(chosen);
    });
    this.stale = true;
    this.schedule();
  }

  choose(preset) {
    this.values = new Map(this.defaults);
    this.scales.clear();
    this.set(preset);
  }

  reset() {
    this.view = { ...FIRST_VIEW, frame: 0 };
    this.log.checked = this.recipe.log;
    this.choose([]);
  }

  /** The axis called `key`. It holds still while it can, and always while the start is dragged. */
  scale(key, lists, fromZero = true, log = this.log.checked) {
    const previous = this.scales.get(key);
    if (this.dragging && previous) return previous;
    return this.scales.set(key, Scale.around(lists, log, previous, fromZero)).get(key);
  }

  schedule() {
    this.pending ||= requestAnimationFrame(() => this.redraw());
  }

  redraw() {
    cancelAnimationFrame(this.pending);
    this.pending = 0;
    if (this.stale) {
      this.stale = false;
      this.params = Float64Array.from(this.names, (name) => this.values.get(name));
      this.runs = this.solve();
      this.#report();
    }
    // Nothing has a size in a folded solution, or on paper.
    if (!this.canvases[0].clientWidth) return;
    this.theme ??= readTheme(this.root);
    this.pickers = this.views.map(([view], i) =>
      view(new Sheet(this.canvases[i], this.theme), this)
    );
  }

  #report() {
    const problem = this.runs.find((run) => run.problem)?.problem;
    const unseen = [...this.values]
      .filter(([name, value]) => !this.controls.has(name) && value !== this.defaults.get(name))
      .map(([name, value]) => `${name} = ${brief(value)}`);
    const notes = problem ? [problem] : this.findings();
    if (unseen.length) notes.push(`With ${unseen.join(", ")}.`);
    this.status.classList.toggle("pp-problem", Boolean(problem));
    this.status.textContent = notes.join(" ");
  }
}

class ModelPanel extends Panel {
  constructor(root, recipe) {
    super(root, recipe);
    const times = new Set([...spaced(...recipe.span, 1000), ...recipe.counts.flatMap((c) => c[1])]);
    this.times = [...times].sort((a, b) => a - b);
    this.places = new Map(this.times.map((t, k) => [t, k]));
    const [x, y, z] = recipe.labels;
    const portraits = [
      [rateLine, `The rate of change against ${x}`],
      [plane, `Phase portrait of ${y} against ${x}`],
      [space, `Orbit of ${x}, ${y} and ${z}. The arrow keys turn it.`],
    ];
    this.views = [
      [series, `Time series of ${recipe.labels.join(", ")}`],
      portraits[Math.min(recipe.labels.length, 3) - 1],
    ];
  }

  mount() {
    super.mount();
    const turn = (dx, dy) => {
      this.view.turn += dx / 100;
      this.view.tilt = Math.min(1.4, Math.max(0, this.view.tilt + dy / 100));
      this.schedule();
    };
    this.canvases.forEach((canvas, i) => {
      const turns = this.views[i][0] === space, picked = (x, y) => this.#pick(i, x, y);
      watchPointer(canvas, {
        picked,
        dragged: (x, y, dx, dy) => turns ? turn(dx, dy) : (this.dragging = true, picked(x, y)),
        released: () => (this.dragging = false, this.schedule()),
      });
      if (!turns) return;
      canvas.tabIndex = 0;
      canvas.onkeydown = (event) => {
        if (!Object.hasOwn(ARROW_KEYS, event.key)) return;
        // The theme would take these keys to turn the page.
        event.preventDefault();
        event.stopPropagation();
        turn(...ARROW_KEYS[event.key].map((way) => 10 * way));
      };
    });
  }

  #pick(view, x, y) {
    const { variables, sliders } = this.recipe;
    this.set(
      this.pickers[view](x, y).map((value, i) => {
        const [, low = -Infinity, high = Infinity] = sliders.find((s) => s[0] === variables[i]) ??
          [];
        const round = value === this.start[i] ? value : Number(brief(value, 3));
        return [variables[i], Math.min(high, Math.max(low, round))];
      }),
    );
  }

  legend() {
    const { variables: { length }, nearby, counts } = this.recipe;
    const still = length < 3 && !this.equations.forced;
    return [
      nearby && ["twin", `twin, ${nearby < 1e-3 ? nearby.toExponential() : nearby} away`],
      counts.length && ["count", "counts"],
      ["start", length < 3 ? "start: click to move" : "start: click to move, drag to turn"],
      still && length === 2 && ["nullcline", "nullclines"],
      still && ["stable", "stable"],
      still && ["unstable", "unstable"],
      still && length === 2 && ["neutral", "neutral"],
    ].filter(Boolean).map((entry) => legendEntry(...entry));
  }

  tools(boxes) {
    return boxes.length ? [part("start", make("span", {}, "Start"), ...boxes)] : [];
  }

  solve() {
    const { variables, nearby } = this.recipe;
    this.start = variables.map((name) => this.values.get(name));
    const twins = nearby ? [this.start.map((value, i) => i ? value : value + nearby)] : [];
    return [this.start, ...twins].map((start) =>
      simulate(this.equations, start, this.params, this.times)
    );
  }

  findings() {
    const { recipe: { labels, counts }, runs: [run, twin] } = this;
    const notes = run.extinctions.map(([i, t]) => `Extinct at t = ${brief(t, 5)}: ${labels[i]}.`);
    if (counts.length) {
      const misses = counts.flatMap(([i, times, values]) =>
        times.map((t, k) => run.x[i][run.at[this.places.get(t)]] - values[k])
      );
      const error = misses.reduce((sum, miss) => sum + miss * miss, 0);
      notes.unshift(`Sum of squared errors: ${brief(error, 5)}.`);
    }
    if (twin) {
      const sizes = run.x.map((xs) => run.at.reduce((top, k) => Math.max(top, Math.abs(xs[k])), 0));
      const apart = this.times.find((_, k) =>
        sizes.some((size, i) => Math.abs(run.x[i][run.at[k]] - twin.x[i][twin.at[k]]) > size / 10)
      );
      notes.push(
        apart === undefined
          ? "The twins stay within 10% of each other."
          : `The twins are 10% apart by t = ${brief(apart)}.`,
      );
    }
    return notes;
  }
}

class FilmPanel extends Panel {
  constructor(root, recipe) {
    super(root, recipe);
    this.habitat = new Habitat(recipe, this.equations);
    this.shaded = this.habitat.fields.find(({ profile }) => profile.placed);
    const species = recipe.labels.join(", ");
    this.views = [[profile, `Film of ${species} along the habitat`], [
      totals,
      `Totals of ${species}`,
    ]];
    this.playButton = button("Play", () => this.play(!this.playing));
    this.clock = slider("t", "time", 0, this.habitat.frames, (frame) => {
      this.view.frame = frame;
      this.play(false);
    });
  }

  mount() {
    super.mount();
    new IntersectionObserver((entries) => {
      this.visible = entries.at(-1).isIntersecting;
      this.play(this.playing);
    }).observe(this.root);
    this.play(!matchMedia("(prefers-reduced-motion: reduce)").matches);
  }

  play(playing) {
    Object.assign(this, { playing, lastShown: 0 });
    this.playButton.textContent = playing ? "Pause" : "Play";
    this.schedule();
  }

  redraw() {
    const { view, habitat: { frames }, recipe: { span: [from, to] } } = this;
    const now = performance.now(), running = this.playing && this.visible;
    if (running && this.lastShown) {
      const seconds = Math.min(now - this.lastShown, 100) / 1000;
      view.frame = (view.frame + seconds * frames / FILM_SECONDS) % frames;
    }
    this.lastShown = now;
    this.clock.show(view.frame, brief(from + (to - from) * view.frame / frames, from ? 5 : 3));
    super.redraw();
    if (running) this.schedule();
  }

  legend() {
    return this.shaded ? [legendEntry("shade", `lowest ${this.names[this.shaded.param]}`)] : [];
  }

  tools() {
    return [this.playButton, this.clock.node];
  }

  solve() {
    const film = this.habitat.simulate(this.params), { cells, length } = this.habitat;
    const count = this.recipe.variables.length;
    const totals = this.recipe.variables.map(() => film.t.map(() => 0));
    let top = 0;
    film.frames.forEach((frame, k) => {
      for (let m = 0; m < frame.length; m++) {
        totals[m % count][k] += frame[m] * length / cells;
        if (frame[m] > top) top = frame[m];
      }
    });
    const least = Math.min(...totals.flat().filter((total) => total > 0)) / length;
    return [{ ...film, totals, range: [least / 10, top] }];
  }

  findings() {
    const { recipe: { labels, span }, runs: [film] } = this;
    const ends = labels.map((label, i) =>
      `${label} ${brief(Math.max(0, film.totals[i].at(-1)), 3)}`
    );
    return [`Totals at t = ${brief(span[1])}: ${ends.join(", ")}.`];
  }
}

/** Brings every panel on the page to life. Each is then its element's `panel`. */
export function mountAll() {
  for (const root of document.querySelectorAll(".pp-live")) {
    try {
      const recipe = JSON.parse(root.dataset.recipe);
      root.panel = new (recipe.habitat ? FilmPanel : ModelPanel)(root, recipe);
      root.panel.mount();
    } catch (error) {
      // This panel keeps its still picture, and the others go on.
      root.classList.remove("pp-running");
      root.querySelector(".pp-body")?.remove();
      reportError(error);
    }
  }
}
