# The parts of `coughnet corpus`, and the coughs that each holds in a whole clone.
ami:
  coughs: {train: 184, test: 86, final: 210}  # On both microphones.
  train: [EN, ES2003, ES2007, ES2009, ES2011, ES2012, ES2015, IS1001, IS1003, IS1006, IS1007,
    TS3003, TS3008, TS3009, TS3012]
  test: [ES2002, ES2005, IS1004, IS1005, IS1008, TS3007, TS3010, TS3011]
  final: [ES2004, ES2006, ES2008, ES2010, ES2013, ES2014, ES2016, IB, IN, IS1000, IS1002, IS1009,
    TS3004, TS3005, TS3006]
coughvid:
  coughs: {train: 501, test: 182, final: 232}
  # Taken from the datasheet's training part.
  test:
    - 01424527-9c3b-4b6e-96f1-9eea3150819b
    - 01ff40e8-63e6-4570-a463-9778ea30cad7
    - 03d30b8b-03f8-4089-bda8-0e14deec7d82
    - 08f05aa0-7c3d-40be-a8ae-ab6bc6d41be3
    - 0d930dca-d29e-4b69-a211-79ce69081c97
    - 0e989f65-989f-4b9a-beb7-f56e2e8ac468
    - 16b16ff5-e875-4f0f-ad76-bd7ba27faca6
    - 1ed9491a-4036-4308-bc44-5036fc2e9f28
    - 26ac0d3d-275f-4250-9e7f-14cbdfafd015
    - 26fb0f92-5dca-436a-81aa-5a2f3a140ce9
    - 2c66fe90-5252-4dce-b376-458cdbf23269
    - 2d9d5ed6-d615-4f2d-842c-a1e51e9071f8
    - 2e4456dd-bb47-45f7-b2ef-7b2d2f2859c6
    - 305898a2-7331-45a4-8080-6fe0947443e9
    - 30b282bb-affd-4449-81b3-f5bcc8877bee
    - 30f549b3-89f0-4973-93e8-763a76417501
    - 3278e364-afdd-4c39-9126-b8b4a4caf1c5
    - 34d83d1b-8f6d-4129-81e8-d675c4a777ba
    - 35c32cc2-583d-44db-92ca-7e5566c39d31
    - 3686a903-280a-436c-b820-4bd40b304ef4
    - 37347587-048a-4a1c-a100-7cf820711428
    - 3d4a9cc4-3488-4e1c-a05e-d86c091a05e5
    - 41b64ae5-1e97-430a-8a2d-d7875953ff2b
    - 43d0c9e1-b24d-485c-9695-75398cf8d51d
    - 44f52b0c-c7f2-45fd-844a-1123930e9c90
    - 47eee8d8-e1ac-49a7-8059-ad702620309a
    - 49cc8b94-838b-4b23-9fb1-8d9384520634
    - 4dba41ae-c9c3-4bf3-a5fb-8d8d2b8809c9
    - 4dea3aa1-3139-4da6-a789-8d7ca40e8fa2
    - 4fe17182-53b8-4a39-b262-68eba3cbe19c
    - 593443f5-cedf-4244-ab97-428f4e48bf0d
    - 5b7312df-3d0b-4a64-8884-e9072acceb41
    - 5cede076-a40b-4178-b125-0670e33c364a
    - 5f792a55-40c5-4f35-95b1-0ae87a357d06
    - 620ded24-220f-4ada-b032-2b5c170b279a
    - 62fbdead-b90b-4829-a75d-72614b616a83
    - 6489fd4f-caa6-4863-9579-3c888e75c4fc
    - 65ecd7f5-e416-4f66-a023-d367ed7a015d
    - 67d70a1f-d093-43c6-b3ba-937e19138b18
    - 67e5367c-9bdc-42ce-be6a-83a6d70d7c30
    - 68dafca4-115d-429c-906d-0f8e2fc02e90
    - 69fa7776-b70f-4618-bb41-e09d3bf57d38
    - 6ba0829b-5840-480d-8db5-1ca39a95159a
    - 700560be-aae2-4dfd-a186-3be70ed9e711
    - 70dbb19c-8c7a-45d4-9d2a-cd2272cc7ccb
    - 74536842-b3dc-4f8f-b232-0333419d7ca2
    - 791f99f2-881b-49a8-9ccc-d95ea7e3c183
    - 7d4263a0-687a-4a88-a377-9c1dfd548377
    - 818197ee-acaf-48e1-8776-1c70942a4ced
    - 8254b396-cceb-4644-a723-5747cade8cf9
    - 83d26908-f355-426a-b5dc-92dee890482d
    - 84f72c20-fca8-423c-bd80-2e131e6a53e9
    - 85d0222c-3a14-473a-8823-c2216254444f
    - 8f5531fb-5c2a-450b-b14c-4321085887d8
    - 9821da28-7655-4736-abf8-4c89582e407f
    - 9cb306f5-47a1-441c-888a-34ad29f5983c
    - 9d539eb5-62de-4d5d-994b-866238ecd96e
    - a75adc66-7f70-4f0f-91f7-7a2a2eac61e9
    - aa78817e-f5e3-470b-b516-6006c59fb1fa
    - ada1def9-7e36-4d4e-8e3e-e678afee4185
    - b05935c3-68d7-4a28-aea9-f92fbe295c6c
    - be48c56b-4a96-43f7-b45c-46d9c0dfd909
    - c3382b37-9f19-4379-b488-68f636a6c684
    - d24a1cd6-b791-4d50-9aa4-7071511f90d7
    - d2a55629-24e2-4460-8a0a-b7065927ee07
    - d2ce5b46-e4ca-4a35-938a-d18309ec8537
    - d5a1411d-d312-44b1-a37d-a387ec13df1a
    - d769f90f-8183-4c42-8ea6-cf992ee40a64
    - d8d92dc7-8162-4366-9f4f-a0ac12dbdb88
    - d9936aee-41cf-4917-a02e-99b76db504c9
    - e08e7dcf-5219-4eb7-9d74-c5605830db06
    - e4729edf-12e5-4ba9-883e-1114c32b90f0
    - e56ea219-e97c-45c4-8222-5ecf168445b5
    - eceaa3a9-f850-4ba9-82ee-1bcd2575b99c
    - fed255ec-4829-4f4a-b22d-9bb23f2dd89f
