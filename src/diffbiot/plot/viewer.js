// The report's 3D view of the pores. Without WebGL it stays hidden, and the still picture remains.
"use strict";
(() => {
  const viewer = document.getElementById("viewer");
  const canvas = viewer?.querySelector("canvas");
  const gl = canvas?.getContext("webgl", { preserveDrawingBuffer: true });
  if (!gl) return;
  const data = JSON.parse(document.getElementById("shapes").textContent);
  const [zoom, cut, reset] = ["zoom", "cut", "reset"].map((id) => document.getElementById(id));
  const buttons = viewer.querySelectorAll("[data-shape]");
  let azimuth, elevation, shown = 1, pending = false;

  // Every shape lies in the unit ball. The fourth entry of a normal marks the ends of the cell.
  const VERTEX = `
    attribute vec3 point; attribute vec4 normal;
    uniform mat3 turn; uniform vec2 scale; uniform float lift;
    varying vec4 facing; varying float height;
    void main() {
      vec3 seen = turn * point;
      facing = vec4(turn * normal.xyz, normal.w);
      height = seen.z;
      gl_Position = vec4(seen.xy * scale, -0.9 * (seen.z + lift), 1.0);
    }`;
  const FRAGMENT = `
    precision mediump float;
    uniform vec3 wall, end; uniform vec4 ink; uniform float ceiling, capped;
    varying vec4 facing; varying float height;
    void main() {
      if (height > ceiling) discard;
      vec3 n = normalize(facing.xyz + vec3(0.0, 0.0, 1e-4)), colour = mix(wall, end, facing.w);
      if (!gl_FrontFacing) { n = -n; colour *= 0.62; }
      float light = 0.5 + 0.52 * max(dot(n, vec3(-0.45, 0.65, 0.62)), 0.0)
                         + 0.2 * max(dot(n, vec3(0.84, -0.1, 0.53)), 0.0);
      light *= 0.95 + 0.15 * height;
      colour = colour * light + 0.24 * pow(max(dot(n, vec3(-0.25, 0.36, 0.9)), 0.0), 48.0);
      // To see a closed body from within is to have entered it through the cut.
      if (!gl_FrontFacing && capped > 0.5) colour = end;
      gl_FragColor = vec4(ink.a > 0.5 ? ink.rgb : colour, 1.0);
    }`;

  const program = gl.createProgram();
  for (const [kind, source] of [[gl.VERTEX_SHADER, VERTEX], [gl.FRAGMENT_SHADER, FRAGMENT]]) {
    const shader = gl.createShader(kind);
    gl.shaderSource(shader, source);
    gl.compileShader(shader);
    gl.attachShader(program, shader);
  }
  gl.bindAttribLocation(program, 0, "point");
  gl.bindAttribLocation(program, 1, "normal");
  gl.linkProgram(program);
  if (!gl.getProgramParameter(program, gl.LINK_STATUS)) return;
  gl.useProgram(program);
  const uniform = (name) => gl.getUniformLocation(program, name);

  function upload(target, values) {
    if (typeof values === "string") values = Uint8Array.from(atob(values), (c) => c.charCodeAt(0));
    const buffer = gl.createBuffer();
    gl.bindBuffer(target, buffer);
    gl.bufferData(target, values, gl.STATIC_DRAW);
    return { buffer, bytes: values.byteLength };
  }
  const shapes = data.shapes.map((shape) => ({
    box: upload(gl.ARRAY_BUFFER, new Float32Array(shape.box)),
    points: upload(gl.ARRAY_BUFFER, shape.points),
    normals: upload(gl.ARRAY_BUFFER, shape.normals),
    triangles: upload(gl.ELEMENT_ARRAY_BUFFER, shape.triangles),
    creases: upload(gl.ELEMENT_ARRAY_BUFFER, shape.creases),
  }));

  function attribute(index, { buffer }, size, type) {
    gl.bindBuffer(gl.ARRAY_BUFFER, buffer);
    gl.enableVertexAttribArray(index);
    gl.vertexAttribPointer(index, size, type, true, 0, 0);
  }
  function elements(mode, { buffer, bytes }) {
    gl.bindBuffer(gl.ELEMENT_ARRAY_BUFFER, buffer);
    if (bytes) gl.drawElements(mode, bytes / 2, gl.UNSIGNED_SHORT, 0);
  }

  function draw() {
    pending = false;
    const width = Math.round(canvas.clientWidth * devicePixelRatio);
    const height = Math.round(canvas.clientHeight * devicePixelRatio);
    if (!width || !height) return;
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    const [ca, sa, ce, se] = [azimuth, elevation].flatMap((a) => [Math.cos(a), Math.sin(a)]);
    const size = 2 ** zoom.value * Math.min(width, height), shape = shapes[shown];
    gl.viewport(0, 0, width, height);
    gl.enable(gl.DEPTH_TEST);
    gl.clear(gl.COLOR_BUFFER_BIT | gl.DEPTH_BUFFER_BIT);
    const turn = [-sa, -se * ca, ce * ca, ca, -se * sa, ce * sa, 0, ce, se];
    gl.uniformMatrix3fv(uniform("turn"), false, turn);
    gl.uniform2f(uniform("scale"), size / width, size / height);
    gl.uniform3fv(uniform("wall"), data.colours[0]);
    gl.uniform3fv(uniform("end"), data.colours[1]);
    gl.uniform1f(uniform("capped"), data.closed && cut.value > 0);
    gl.uniform1f(uniform("ceiling"), 1.01 - 2.02 * cut.value);

    attribute(0, shape.points, 3, gl.SHORT);
    attribute(1, shape.normals, 4, gl.BYTE);
    gl.uniform1f(uniform("lift"), 0);
    gl.uniform4f(uniform("ink"), 0, 0, 0, 0);
    elements(gl.TRIANGLES, shape.triangles);

    gl.uniform1f(uniform("lift"), 0.004);
    gl.uniform4f(uniform("ink"), 0.1, 0.25, 0.4, 1);
    // A cut has no depth of its own to hide the creases behind it.
    if (Number(cut.value) === 0) elements(gl.LINES, shape.creases);

    attribute(0, shape.box, 3, gl.FLOAT);
    gl.disableVertexAttribArray(1);
    gl.uniform1f(uniform("ceiling"), 2);
    gl.uniform4f(uniform("ink"), 0.35, 0.39, 0.43, 1);
    gl.drawArrays(gl.LINES, 0, 24);
  }
  function update() {
    buttons.forEach((button, index) => button.setAttribute("aria-pressed", index === shown));
    if (!pending) requestAnimationFrame(draw);
    pending = true;
  }
  function rotate(right, down) {
    azimuth -= right;
    elevation = Math.max(-Math.PI / 2, Math.min(Math.PI / 2, elevation + down));
    update();
  }
  function magnify(doublings) {
    zoom.value = Number(zoom.value) + doublings;
    update();
  }
  function restore() {
    [azimuth, elevation] = data.view;
    zoom.value = 0;
    cut.value = data.cut;
    update();
  }

  const pointers = new Map();
  canvas.addEventListener("pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, event);
  });
  canvas.addEventListener("pointermove", (event) => {
    const last = pointers.get(event.pointerId);
    if (!last) return;
    pointers.set(event.pointerId, event);
    const other = [...pointers.values()].find((pointer) => pointer !== event);
    const apart = (from) => 1 + Math.hypot(from.x - other.x, from.y - other.y);
    if (other) magnify(Math.log2(apart(event) / apart(last)));
    else rotate((event.x - last.x) / 150, (event.y - last.y) / 150);
  });
  canvas.addEventListener("lostpointercapture", (event) => pointers.delete(event.pointerId));
  canvas.addEventListener("wheel", (event) => {
    // Until the view is clicked, the wheel goes on scrolling the page.
    if (document.activeElement !== canvas && !event.ctrlKey) return;
    event.preventDefault();
    magnify(-event.deltaY / (event.deltaMode ? 15 : 500));
  }, { passive: false });
  canvas.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
    if (!step[event.key]) return;
    event.preventDefault();
    rotate(...step[event.key].map((sign) => 0.1 * sign));
  });
  canvas.addEventListener("webglcontextlost", () => { viewer.hidden = true; });
  buttons.forEach((button, index) => button.addEventListener("click", () => {
    shown = index;
    update();
  }));
  for (const slider of [zoom, cut]) slider.addEventListener("input", update);
  reset.addEventListener("click", restore);
  viewer.hidden = false;
  restore();
  new ResizeObserver(update).observe(canvas);
})();
