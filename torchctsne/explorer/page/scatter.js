// Drawing points with WebGL. They are drawn in a shuffled order, a part in each frame, so that the first part
// is a fair sample and the page stays quick however many there are.

const VERTEX_SHADER = `#version 300 es
  layout(location = 0) in vec2 position;
  layout(location = 1) in vec4 color;
  layout(location = 2) in float selected;
  uniform vec2 centre, scale;
  uniform float diameter, dimming, opacity;
  uniform vec3 backdrop;
  out vec4 tint;
  void main() {
    float dim = dimming * (1.0 - selected);
    gl_Position = vec4((position - centre) * scale, 0.5 * dim, 1.0); // the selection lies on top
    gl_PointSize = diameter;
    tint = vec4(mix(color.rgb, backdrop, 0.85 * dim), max(opacity, dimming * selected));
  }`;

const FRAGMENT_SHADER = `#version 300 es
  precision highp float;
  uniform float diameter;
  in vec4 tint;
  out vec4 pixel;
  void main() {
    float cover = min(1.0, (0.5 - distance(gl_PointCoord, vec2(0.5))) * diameter + 0.5);
    if (cover < 0.1) discard;
    pixel = vec4(tint.rgb, 1.0) * tint.a * cover;
  }`;

const ATTRIBUTES = { positions: [2, "FLOAT", false], colors: [4, "UNSIGNED_BYTE", true], selected: [1, "UNSIGNED_BYTE", false] };

const orElse = (value, other) => (Number.isNaN(value) ? other : value);

/** A fixed shuffle. Rows often come sorted by label, and the last label drawn would hide the others. */
function shuffled(count) {
  const order = new Uint32Array(count);
  for (let i = 0, seed = 1; i < count; i++) {
    seed = (Math.imul(seed, 1664525) + 1013904223) >>> 0;
    const j = Math.floor((seed / 2 ** 32) * (i + 1));
    order[i] = order[j];
    order[j] = i;
  }
  return order;
}

class Scatter {
  constructor(count) {
    this.canvas = element("canvas", {});
    const gl = (this.gl = this.canvas.getContext("webgl2", { antialias: false, preserveDrawingBuffer: true }));
    if (!gl) throw new Error("The map needs WebGL 2. Switch it on in the browser's settings, or use another browser.");
    this.program = gl.createProgram();
    for (const [kind, source] of [[gl.VERTEX_SHADER, VERTEX_SHADER], [gl.FRAGMENT_SHADER, FRAGMENT_SHADER]]) {
      const shader = gl.createShader(kind);
      gl.shaderSource(shader, source);
      gl.compileShader(shader);
      gl.attachShader(this.program, shader);
    }
    gl.linkProgram(this.program);
    gl.useProgram(this.program);
    gl.enable(gl.BLEND);
    gl.blendFunc(gl.ONE, gl.ONE_MINUS_SRC_ALPHA);
    gl.enable(gl.DEPTH_TEST);
    gl.depthFunc(gl.LEQUAL);
    this.order = shuffled(count);
    this.buffers = {};
    Object.entries(ATTRIBUTES).forEach(([name, [size, type, normalised]], location) => {
      gl.bindBuffer(gl.ARRAY_BUFFER, (this.buffers[name] = gl.createBuffer()));
      gl.enableVertexAttribArray(location);
      gl.vertexAttribPointer(location, size, gl[type], normalised, 0, 0);
    });
  }

  /** Send one entry for each row. A hidden row has no position, and goes far away. */
  upload(name, values) {
    const { gl, order } = this;
    const inOrder = new values.constructor(values.length);
    if (name !== "positions") for (let i = 0; i < order.length; i++) inOrder[i] = values[order[i]];
    else for (let i = 0; i < values.length; i++) inOrder[i] = orElse(values[2 * order[i >> 1] + (i & 1)], 1e9);
    gl.bindBuffer(gl.ARRAY_BUFFER, this.buffers[name]);
    gl.bufferData(gl.ARRAY_BUFFER, inOrder, gl.DYNAMIC_DRAW);
  }

  /** Wipe the canvas for a new view, in which `unit` pixels are a length of 1. */
  begin({ width, height, centre, unit, diameter, opacity, dimming, isDark, ratio }) {
    const { gl, canvas } = this;
    const size = [width, height].map((side) => Math.max(1, Math.round(side * ratio)));
    if (canvas.width !== size[0] || canvas.height !== size[1]) [canvas.width, canvas.height] = size;
    gl.viewport(0, 0, ...size);
    gl.clear(gl.COLOR_BUFFER_BIT | gl.DEPTH_BUFFER_BIT);
    const uniform = (name) => gl.getUniformLocation(this.program, name);
    gl.uniform2f(uniform("centre"), ...centre);
    gl.uniform2f(uniform("scale"), (2 * unit) / width, (2 * unit) / height);
    gl.uniform1f(uniform("diameter"), diameter * ratio);
    gl.uniform1f(uniform("dimming"), dimming);
    gl.uniform1f(uniform("opacity"), opacity);
    gl.uniform3fv(uniform("backdrop"), Array(3).fill(isDark ? 0.18 : 0.9));
    this.drawn = 0;
  }

  get isComplete() {
    return this.drawn >= this.order.length;
  }

  /** Draw up to `count` more points. */
  draw(count) {
    const next = Math.min(count, this.order.length - this.drawn);
    this.gl.drawArrays(this.gl.POINTS, this.drawn, next);
    this.drawn += next;
  }

  release() {
    this.gl.getExtension("WEBGL_lose_context")?.loseContext();
  }
}
